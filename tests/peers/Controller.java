import static org.eclipse.milo.opcua.stack.core.types.builtin.unsigned.Unsigned.*;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.security.KeyPair;
import java.security.cert.X509Certificate;
import java.time.Instant;
import java.util.*;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.eclipse.milo.opcua.sdk.client.OpcUaClient;
import org.eclipse.milo.opcua.sdk.client.api.identity.UsernameProvider;
import org.eclipse.milo.opcua.sdk.core.Reference;
import org.eclipse.milo.opcua.sdk.server.OpcUaServer;
import org.eclipse.milo.opcua.sdk.server.api.*;
import org.eclipse.milo.opcua.sdk.server.api.config.OpcUaServerConfig;
import org.eclipse.milo.opcua.sdk.server.identity.*;
import org.eclipse.milo.opcua.sdk.server.model.nodes.variables.AnalogItemTypeNode;
import org.eclipse.milo.opcua.sdk.server.nodes.*;
import org.eclipse.milo.opcua.sdk.server.util.SubscriptionModel;
import org.eclipse.milo.opcua.stack.core.Identifiers;
import org.eclipse.milo.opcua.stack.core.security.*;
import org.eclipse.milo.opcua.stack.core.types.builtin.*;
import org.eclipse.milo.opcua.stack.core.types.enumerated.*;
import org.eclipse.milo.opcua.stack.core.types.structured.EUInformation;
import org.eclipse.milo.opcua.stack.core.types.structured.Range;
import org.eclipse.milo.opcua.stack.core.util.*;
import org.eclipse.milo.opcua.stack.server.EndpointConfiguration;
import org.eclipse.milo.opcua.stack.server.security.DefaultServerCertificateValidator;

/**
 * An OPC UA server and client by Eclipse Milo, on loopback. Its argument is its folder of
 * certificates. Each line of input is an order in JSON, answered by a line of JSON in hex.
 */
public class Controller {
  static final String URI = "urn:test:controller";
  static KeyPair keys;
  static X509Certificate certificate;
  static OpcUaServer server;
  static Tags tags;

  public static void main(String[] arguments) throws Exception {
    java.security.Security.addProvider(new BouncyCastleProvider()); // For RSA-PSS.
    keys = SelfSignedCertificateGenerator.generateRsaKeyPair(2048);
    certificate =
        new SelfSignedCertificateBuilder(keys)
            .setCommonName("Test controller")
            .setApplicationUri(URI)
            .addIpAddress("127.0.0.1")
            .build();
    var json = new ObjectMapper();
    var lines = new Scanner(System.in, "UTF-8");
    while (lines.hasNextLine()) {
      JsonNode order = json.readTree(lines.nextLine());
      Object answer = "done";
      switch (order.get("do").asText()) {
        case "start" -> start(order, new File(arguments[0]));
        case "stop" -> {
          server.shutdown().get();
          tags.shutdown();
        }
        case "set" -> order.get("values").forEach(tags::set);
        default -> answer = visit(order);
      }
      System.out.println("=" + HexFormat.of().formatHex(json.writeValueAsBytes(answer)));
    }
    System.exit(0);
  }

  static void start(JsonNode order, File folder) throws Exception {
    boolean secured = order.path("secured").asBoolean();
    var base =
        EndpointConfiguration.newBuilder()
            .setBindAddress("127.0.0.1")
            .setHostname("127.0.0.1")
            .setBindPort(order.get("port").asInt())
            .setCertificate(certificate)
            .addTokenPolicy(
                secured
                    ? OpcUaServerConfig.USER_TOKEN_POLICY_USERNAME
                    : OpcUaServerConfig.USER_TOKEN_POLICY_ANONYMOUS);
    var endpoints = new HashSet<EndpointConfiguration>();
    for (String policy : secured ? List.of("Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss") : List.of("None")) {
      var mode = secured ? MessageSecurityMode.SignAndEncrypt : MessageSecurityMode.None;
      endpoints.add(base.copy().setSecurityPolicy(SecurityPolicy.valueOf(policy)).setSecurityMode(mode).build());
    }
    if (secured) endpoints.add(base.copy().setPath("/discovery").build());
    var trust = new DefaultTrustListManager(folder);
    var users = new UsernameIdentityValidator(!secured, login -> login.getPassword().equals("sesame"));
    server =
        new OpcUaServer(
            OpcUaServerConfig.builder()
                .setApplicationUri(URI)
                .setApplicationName(LocalizedText.english("Test controller"))
                .setEndpoints(endpoints)
                .setCertificateManager(new DefaultCertificateManager(keys, certificate))
                .setTrustListManager(trust)
                .setCertificateValidator(new DefaultServerCertificateValidator(trust))
                .setIdentityValidator(users)
                .build());
    // A server that starts again may number its namespaces another way.
    if (order.path("renumbered").asBoolean()) server.getNamespaceTable().addUri("urn:test:other");
    tags = new Tags(server);
    tags.startup();
    order.get("values").forEach(tags::set);
    server.startup().get();
  }

  /** Connects to another server, tries to overwrite the first node, and reads them all. */
  static Object visit(JsonNode order) throws Exception {
    var mode = MessageSecurityMode.valueOf(order.get("mode").asText());
    OpcUaClient client = null;
    try {
      client =
          OpcUaClient.create(
              order.get("url").asText(),
              offered -> offered.stream().filter(each -> each.getSecurityMode() == mode).findFirst(),
              config -> {
                config.setApplicationUri(URI).setKeyPair(keys).setCertificate(certificate);
                if (order.has("password")) {
                  config.setIdentityProvider(new UsernameProvider("dcs", order.get("password").asText()));
                }
                return config.setRequestTimeout(uint(60_000)).build();
              });
      client.connect().get();
      var answer = new LinkedHashMap<String, Object>();
      for (JsonNode name : order.get("nodes")) {
        var node = new NodeId(2, name.asText());
        var written = client.writeValue(node, DataValue.valueOnly(new Variant(0.0))).get();
        DataValue found = client.readValue(0, TimestampsToReturn.Both, node).get();
        long ms = found.getSourceTime() == null ? 0 : found.getSourceTime().getJavaTime();
        answer.put(name.asText(), Arrays.asList(found.getValue().getValue(), found.getStatusCode().getValue(), ms, written.isGood()));
      }
      return answer;
    } catch (Exception refusal) {
      return refusal.toString();
    } finally {
      if (client != null) client.disconnect().get();
    }
  }

  static class Tags extends ManagedNamespaceWithLifecycle {
    final SubscriptionModel sampler;
    final Map<String, UaNode> nodes = new HashMap<>();

    Tags(OpcUaServer server) {
      super(server, "urn:test:tags");
      sampler = new SubscriptionModel(server, this);
      getLifecycleManager().addLifecycle(sampler);
    }

    /** Sets the variable at a path such as Line/FT101, and makes it if need be. */
    void set(JsonNode given) {
      JsonNode raw = given.get("value");
      Object value = raw.isBoolean() ? (Object) raw.asBoolean() : raw.isNumber() ? (Object) raw.asDouble() : raw.textValue();
      if (given.path("is_status").asBoolean()) value = new StatusCode(raw.asLong());
      String path = given.get("path").asText();
      if (!nodes.containsKey(path)) {
        NodeId type = raw.isBoolean() ? Identifiers.Boolean : raw.isTextual() ? Identifiers.String : Identifiers.Double;
        var made =
            new AnalogItemTypeNode(
                getNodeContext(), newNodeId(path), named(path), LocalizedText.english(path),
                LocalizedText.english(given.path("description").asText()), uint(0), uint(0));
        made.setDataType(type);
        made.setAccessLevel(ubyte(1));
        made.setUserAccessLevel(ubyte(1));
        add(path, made);
        if (given.has("unit")) {
          var unit = LocalizedText.english(given.get("unit").asText());
          made.setEngineeringUnits(new EUInformation("", -1, unit, unit));
          made.setEURange(new Range(0.0, given.get("span").asDouble()));
          made.setInstrumentRange(new Range(-10.0, given.get("span").asDouble() + 10));
        }
      }
      var time = new DateTime(Instant.ofEpochMilli(given.get("ms").asLong()));
      var status = new StatusCode(given.path("status").asLong());
      ((UaVariableNode) nodes.get(path)).setValue(new DataValue(new Variant(value), status, time));
    }

    QualifiedName named(String path) {
      return newQualifiedName(path.substring(path.lastIndexOf('/') + 1));
    }

    void add(String path, UaNode node) {
      String above = path.substring(0, Math.max(path.lastIndexOf('/'), 0));
      if (!above.isEmpty() && !nodes.containsKey(above)) {
        add(above, new UaFolderNode(getNodeContext(), newNodeId(above), named(above), LocalizedText.english(above)));
      }
      NodeId parent = above.isEmpty() ? Identifiers.ObjectsFolder : newNodeId(above);
      getNodeManager().addNode(node);
      node.addReference(new Reference(node.getNodeId(), Identifiers.Organizes, parent.expanded(), false));
      nodes.put(path, node);
    }

    public void onDataItemsCreated(List<DataItem> items) {
      sampler.onDataItemsCreated(items);
    }

    public void onDataItemsModified(List<DataItem> items) {
      sampler.onDataItemsModified(items);
    }

    public void onDataItemsDeleted(List<DataItem> items) {
      sampler.onDataItemsDeleted(items);
    }

    public void onMonitoringModeChanged(List<MonitoredItem> items) {
      sampler.onMonitoringModeChanged(items);
    }
  }
}
