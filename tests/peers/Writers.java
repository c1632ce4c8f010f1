import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.ByteArrayOutputStream;
import java.math.BigDecimal;
import java.math.BigInteger;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.*;
import java.util.concurrent.TimeUnit;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.generic.GenericDatumWriter;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.io.EncoderFactory;
import org.apache.kafka.connect.data.Decimal;
import org.apache.kafka.connect.data.Schema;
import org.apache.kafka.connect.data.SchemaBuilder;
import org.apache.kafka.connect.data.Struct;
import org.apache.kafka.connect.data.Timestamp;
import org.apache.kafka.connect.json.JsonConverter;
import org.eclipse.tahu.message.SparkplugBPayloadDecoder;
import org.eclipse.tahu.message.SparkplugBPayloadEncoder;
import org.eclipse.tahu.message.model.*;
import org.eclipse.tahu.util.CompressionAlgorithm;
import org.eclipse.tahu.util.PayloadUtil;
import org.influxdb.dto.Point;

/** Other makers' encoders. Each line of input is a request in JSON, answered by a line of hex. */
public class Writers {
  public static void main(String[] arguments) throws Exception {
    var lines = new Scanner(System.in, StandardCharsets.UTF_8);
    while (lines.hasNextLine()) {
      JsonNode asked = new ObjectMapper().readTree(lines.nextLine());
      byte[] written =
          switch (asked.get("writer").asText()) {
            case "sparkplug" -> sparkplug(asked);
            case "sparkplug-reader" -> readSparkplug(asked);
            case "avro" -> avro(asked);
            case "connect" -> connect(asked);
            default -> influx(asked);
          };
      System.out.println("=" + HexFormat.of().formatHex(written));
    }
  }

  static Object typed(String type, JsonNode value) {
    if (value == null || value.isNull()) return null;
    return switch (type) {
      case "Int8" -> (Object) (byte) value.asInt();
      case "Int16", "UInt8" -> (Object) (short) value.asInt();
      case "Int32", "UInt16" -> (Object) value.asInt();
      case "Int64", "UInt32" -> (Object) value.asLong();
      case "UInt64" -> new BigInteger(value.asText());
      case "Float" -> (Object) (float) value.asDouble();
      case "Double" -> (Object) value.asDouble();
      case "Boolean" -> (Object) value.asBoolean();
      case "DateTime" -> new Date(value.asLong());
      default -> value.asText();
    };
  }

  static byte[] sparkplug(JsonNode asked) throws Exception {
    var payload = new SparkplugBPayload.SparkplugBPayloadBuilder(asked.path("seq").asLong());
    payload.setTimestamp(new Date(asked.get("ms").asLong()));
    for (JsonNode each : asked.get("metrics")) {
      String type = each.get("type").asText();
      Object value = type.equals("DataSet") ? table(each) : typed(type, each.get("value"));
      var metric = new Metric();
      metric.setName(each.path("name").textValue());
      metric.setDataType((MetricDataType) MetricDataType.class.getField(type).get(null));
      metric.setValue(value);
      if (each.has("alias")) metric.setAlias(each.get("alias").asLong());
      if (each.has("quality")) {
        var quality = new PropertyValue<>(PropertyDataType.Int32, each.get("quality").asInt());
        metric.setProperties(
            new PropertySet.PropertySetBuilder().addProperty("Quality", quality).createPropertySet());
      }
      payload.addMetric(metric);
    }
    boolean untyped = asked.path("untyped").asBoolean();
    SparkplugBPayload made = payload.createPayload();
    if (asked.path("gzip").asBoolean()) {
      made = PayloadUtil.compress(made, CompressionAlgorithm.GZIP, untyped);
      untyped = false;
    }
    return new SparkplugBPayloadEncoder().getBytes(made, untyped);
  }

  static DataSet table(JsonNode asked) throws Exception {
    List<String> types = new ArrayList<>();
    var table = new DataSet.DataSetBuilder(asked.get("columns").size());
    asked.get("columns").fields().forEachRemaining(column -> {
      types.add(column.getValue().asText());
      table.addColumnName(column.getKey());
      table.addType(DataSetDataType.valueOf(column.getValue().asText()));
    });
    for (JsonNode cells : asked.get("rows")) {
      var row = new Row.RowBuilder();
      for (int n = 0; n < types.size(); n++) {
        String type = types.get(n);
        row.addValue(new Value<>(DataSetDataType.valueOf(type), typed(type, cells.get(n))));
      }
      table.addRow(row.createRow());
    }
    return table.createDataSet();
  }

  static byte[] readSparkplug(JsonNode asked) throws Exception {
    byte[] payload = HexFormat.of().parseHex(asked.get("hex").asText());
    var values = new LinkedHashMap<String, Object>();
    for (Metric each : new SparkplugBPayloadDecoder().buildFromByteArray(payload, null).getMetrics()) {
      values.put(each.getName(), each.getValue());
    }
    return new ObjectMapper().writeValueAsBytes(values);
  }

  static byte[] avro(JsonNode asked) throws Exception {
    var schema = new org.apache.avro.Schema.Parser().parse(asked.get("schema").toString());
    var text = DecoderFactory.get().jsonDecoder(schema, asked.get("record").toString());
    Object record = new GenericDatumReader<>(schema).read(null, text);
    var bytes = new ByteArrayOutputStream();
    var encoder = EncoderFactory.get().blockingBinaryEncoder(bytes, null);
    new GenericDatumWriter<>(schema).write(record, encoder);
    encoder.flush();
    return bytes.toByteArray();
  }

  static byte[] connect(JsonNode asked) {
    var converter = new JsonConverter();
    converter.configure(Map.of("schemas.enable", asked.path("schemas").asBoolean(true)), false);
    if (asked.has("text")) {
      return converter.fromConnectData("t", Schema.STRING_SCHEMA, asked.get("text").asText());
    }
    if (asked.has("hex")) {
      var bytes = ByteBuffer.wrap(HexFormat.of().parseHex(asked.get("hex").asText()));
      return converter.fromConnectData("t", Schema.BYTES_SCHEMA, bytes);
    }
    var value = new BigDecimal(asked.get("decimal").asText());
    Schema schema =
        SchemaBuilder.struct()
            .field("tag", Schema.STRING_SCHEMA)
            .field("time", Timestamp.SCHEMA)
            .field("value", Decimal.schema(value.scale()))
            .build();
    Struct row = new Struct(schema).put("tag", asked.get("tag").asText()).put("value", value);
    return converter.fromConnectData("t", schema, row.put("time", new Date(asked.get("ms").asLong())));
  }

  static byte[] influx(JsonNode asked) {
    var point = Point.measurement(asked.get("name").asText());
    point.time(asked.get("ms").asLong(), TimeUnit.MILLISECONDS);
    asked.get("tags").fields().forEachRemaining(tag -> point.tag(tag.getKey(), tag.getValue().asText()));
    asked.get("fields").fields().forEachRemaining(field -> {
      JsonNode value = field.getValue();
      if (value.isNumber()) point.addField(field.getKey(), value.numberValue());
      else if (value.isBoolean()) point.addField(field.getKey(), value.asBoolean());
      else point.addField(field.getKey(), value.asText());
    });
    return point.build().lineProtocol().getBytes(StandardCharsets.UTF_8);
  }
}
