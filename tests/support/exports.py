"""One short record, laid out as historians, loggers and spreadsheets export it.

We wrote these from public descriptions and what we know of the products. None came from one.
In each, FT102's second reading is bad or missing in the way that the product shows this.
"""

from datetime import UTC, datetime

START = datetime(2026, 3, 14, 13, 0, tzinfo=UTC).timestamp()
GOOD = [
    (START, "FT101", 1200.25),
    (START, "FT102", 98.5),
    (START + 60, "FT101", 1201.5),
    (START + 120, "FT101", 1199.75),
    (START + 120, "FT102", 97.25),
]

EXPORTS = {
    "PI DataLink, sampled": """\
Start Time,14-Mar-26 13:00:00,
End Time,14-Mar-26 13:02:00,
Interval,1m,
,,
,FT101,FT102
,Main steam flow,Spray water flow
,t/h,t/h
14-Mar-26 13:00:00,1200.25,98.5
14-Mar-26 13:01:00,1201.5,I/O Timeout
14-Mar-26 13:02:00,1199.75,97.25
 , ,
""",
    "PI DataLink, compressed": """\
,FT101,,FT102
Number of Values:,3,Number of Values:,2
14-Mar-26 13:00:00,1200.25,14-Mar-26 13:00:00,98.5
14-Mar-26 13:01:00,1201.5,14-Mar-26 13:02:00,97.25
14-Mar-26 13:02:00,1199.75,,
""",
    "PI DataLink, tags above the times": """\
FT101,,,FT102,
Number of Values:,3,,Number of Values:,2
14-Mar-26 13:00:00,1200.25,,14-Mar-26 13:00:00,98.5
14-Mar-26 13:01:00,1201.5,,14-Mar-26 13:02:00,97.25
14-Mar-26 13:02:00,1199.75,,,
""",
    "PI Vision": r"""Data Source,Time,Value
\\PISRV01\FT101,3/14/2026 1:00:00 PM,"1,200.25"
\\PISRV01\FT101,3/14/2026 1:01:00 PM,"1,201.5"
\\PISRV01\FT101,3/14/2026 1:02:00 PM,"1,199.75"
\\PISRV01\FT102,3/14/2026 1:00:00 PM,98.5
\\PISRV01\FT102,3/14/2026 1:01:00 PM,Bad Input
\\PISRV01\FT102,3/14/2026 1:02:00 PM,97.25
""",
    "PI SQL": """\
tag,time,value,status,questionable,substituted,annotated
FT101,2026-03-14 13:00:00,1200.25,0,False,False,False
FT101,2026-03-14 13:01:00,1201.5,0,False,False,False
FT101,2026-03-14 13:02:00,1199.75,0,False,False,False
FT102,2026-03-14 13:00:00,98.5,0,False,False,False
FT102,2026-03-14 13:01:00,55.5,0,True,False,False
FT102,2026-03-14 13:02:00,97.25,0,False,False,False
FT102,2026-03-14 13:03:00,,-246,False,False,False
""",
    "piconfig, no header": """\
FT101,14-Mar-26 13:00:00,1200.25
FT101,14-Mar-26 13:01:00,1201.5
FT101,14-Mar-26 13:02:00,1199.75
FT102,14-Mar-26 13:00:00,98.5
FT102,14-Mar-26 13:01:00,Comm Fail
FT102,14-Mar-26 13:02:00,97.25
""",
    "IP.21, trend fields": """\
NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS
FT101,14-MAR-26 13:02:00.0,1199.75,Good
FT101,14-MAR-26 13:01:00.0,1201.5,Good
FT101,14-MAR-26 13:00:00.0,1200.25,Good
FT102,14-MAR-26 13:02:00.0,97.25,Good
FT102,14-MAR-26 13:01:00.0,98.5,Bad
FT102,14-MAR-26 13:00:00.0,98.5,Good
""",
    "IP.21, SQLplus window": """\
name     ts                          value status
-------- -------------------- ------------ -------
FT101    14-MAR-26 13:00:00.0      1200.25 Good
FT101    14-MAR-26 13:01:00.0       1201.5 Good
FT101    14-MAR-26 13:02:00.0      1199.75 Good
FT102    14-MAR-26 13:00:00.0         98.5 Good
FT102    14-MAR-26 13:01:00.0         98.5 Suspect
FT102    14-MAR-26 13:02:00.0        97.25 Good
""",
    "Wonderware, History": """\
DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality,wwTagKey
2026-03-14 13:00:00.0000000,FT101,1200.25,1200.25,133,192,192,211
2026-03-14 13:00:00.0000000,FT102,98.5,98.5,133,192,192,212
2026-03-14 13:01:00.0000000,FT101,1201.5,1201.5,0,192,192,211
2026-03-14 13:01:00.0000000,FT102,98.5,98.5,1,24,24,212
2026-03-14 13:02:00.0000000,FT101,1199.75,1199.75,0,192,192,211
2026-03-14 13:02:00.0000000,FT102,97.25,97.25,0,192,192,212
""",
    "Wonderware, its own quality only": """\
TagName,DateTime,Value,Quality
FT101,2026-03-14 13:00:00.000,1200.25,133
FT102,2026-03-14 13:00:00.000,98.5,133
FT101,2026-03-14 13:01:00.000,1201.5,0
FT102,2026-03-14 13:01:00.000,98.5,16
FT101,2026-03-14 13:02:00.000,1199.75,0
FT102,2026-03-14 13:02:00.000,97.25,0
""",
    "Wonderware, WideHistory through sqlcmd": """\
DateTime,FT101,FT102
--------,-----,-----
2026-03-14 13:00:00.0000000,1200.25,98.5
2026-03-14 13:01:00.0000000,1201.5,NULL
2026-03-14 13:02:00.0000000,1199.75,97.25

(3 rows affected)
""",
    "Ignition, data set": """\
"#NAMES"
"t_stamp","[default]FT101","[default]FT102"
"#TYPES"
"date","D","D"
"#ROWS","3"
"2026-03-14 13:00:00.000","1200.25","98.5"
"2026-03-14 13:01:00.000","1201.5",
"2026-03-14 13:02:00.000","1199.75","97.25"
""",
    "Ignition, tall": """\
"path","value","quality","timestamp"
"FT101","1200.25","Good","Sat Mar 14 13:00:00 UTC 2026"
"FT102","98.5","Good","Sat Mar 14 13:00:00 UTC 2026"
"FT101","1201.5","Good","Sat Mar 14 13:01:00 UTC 2026"
"FT102","98.5","Bad_Stale","Sat Mar 14 13:01:00 UTC 2026"
"FT101","1199.75","Good","Sat Mar 14 13:02:00 UTC 2026"
"FT102","97.25","Good","Sat Mar 14 13:02:00 UTC 2026"
""",
    "Ignition, database tables": """\
tagpath,intvalue,floatvalue,stringvalue,dataintegrity,t_stamp
FT101,NULL,1200.25,NULL,192,1773493200000
FT102,NULL,98.5,NULL,192,1773493200000
FT101,NULL,1201.5,NULL,192,1773493260000
FT102,NULL,98.5,NULL,500,1773493260000
FT101,NULL,1199.75,NULL,192,1773493320000
FT102,NULL,97.25,NULL,192,1773493320000
""",
    "WinCC, panel log": """\
"VarName";"TimeString";"VarValue";"Validity";"Time_ms"
"FT101";"14.03.2026 13:00:00";1200,25;1;46095541666,6667
"FT102";"14.03.2026 13:00:00";98,5;1;46095541666,6667
"FT101";"14.03.2026 13:01:00";1201,5;1;46095542361,1111
"FT102";"14.03.2026 13:01:00";0;0;46095542361,1111
"FT101";"14.03.2026 13:02:00";1199,75;1;46095543055,5556
"FT102";"14.03.2026 13:02:00";97,25;1;46095543055,5556
"$RT_OFF$";"14.03.2026 13:02:30";0;2;46095543402,7778
"$RT_COUNT$";8;;;
""",
    "WinCC, trend control": """\
"FT101 Time";"FT101 ValueY";"FT102 Time";"FT102 ValueY"
14.03.2026 13:00:00;1200,25;14.03.2026 13:00:00;98,5
14.03.2026 13:01:00;1201,5;14.03.2026 13:02:00;97,25
14.03.2026 13:02:00;1199,75;;
""",
    "WinCC, archive query": """\
ValueName;Timestamp;RealValue;Quality;Flags
FT101;14.03.2026 13:00:00;1200,25;128;8392704
FT102;14.03.2026 13:00:00;98,5;128;8392704
FT101;14.03.2026 13:01:00;1201,5;128;8392704
FT102;14.03.2026 13:01:00;98,5;24;8392704
FT101;14.03.2026 13:02:00;1199,75;128;8392704
FT102;14.03.2026 13:02:00;97,25;128;8392704
""",
    "FactoryTalk, data log": """\
;Date,Time,Millitm,Tagname,Value,Status,Marker
03/14/2026,13:00:00,0,FT101,1200.25000000,,B
03/14/2026,13:00:00,0,FT102,98.50000000,,B
03/14/2026,13:01:00,0,FT101,1201.50000000,,
03/14/2026,13:01:00,0,FT102,98.50000000,E,
03/14/2026,13:02:00,0,FT101,1199.75000000,,E
03/14/2026,13:02:00,0,FT102,97.25000000,,E
""",
    "PHD, with confidences": """\
Tag Name,Timestamp,Value,Confidence,Units
FT101,14-MAR-2026 13:00:00,1200.25,100,T/H
FT101,14-MAR-2026 13:01:00,1201.5,100,T/H
FT101,14-MAR-2026 13:02:00,1199.75,100,T/H
FT102,14-MAR-2026 13:00:00,98.5,100,T/H
FT102,14-MAR-2026 13:01:00,0,-1,T/H
FT102,14-MAR-2026 13:02:00,97.25,100,T/H
""",
    "Proficy, percent good": """\
Timestamp,FT101 - Value,FT101 - Quality,FT102 - Value,FT102 - Quality
3/14/2026 13:00,1200.25,100,98.5,100
3/14/2026 13:01,1201.5,98.3,0,0
3/14/2026 13:02,1199.75,100,97.25,100
""",
    "DeltaV, a controller's parameters": """\
,FT101,,,FT102,,
Time,SP,PV,OUT,SP,PV,OUT
3/14/2026 1:00:00 PM,1200,1200.25,55,98,98.5,60
3/14/2026 1:01:00 PM,1200,1201.5,56,98,,61
3/14/2026 1:02:00 PM,1200,1199.75,55,98,97.25,61
""",
    "logger, AM and PM apart": """\
Date,Time,AM/PM,FT101 t/h,Valid,FT102 t/h,Valid
3/14/2026,1:00:00,PM,1200.25,1,98.5,1
3/14/2026,1:01:00,PM,1201.5,1,0,0
3/14/2026,1:02:00,PM,1199.75,1,97.25,1
""",
    "LabVIEW, measurement file": """\
LabVIEW Measurement\t
Writer_Version\t2
Reader_Version\t2
Separator\tTab
Decimal_Separator\t,
Multi_Headings\tNo
X_Columns\tOne
Time_Pref\tRelative
Date\t2026/03/14
Time\t13:00:00,0000000000000000000
***End_of_Header***\t
\t
Channels\t2\t\t
Samples\t1\t1\t
Date\t2026/03/14\t2026/03/14\t
Time\t13:00:00,0000000000000000000\t13:00:00,0000000000000000000\t
Y_Unit_Label\tt/h\tt/h\t
X_Dimension\tTime\tTime\t
X0\t0,0000000000000000E+0\t0,0000000000000000E+0\t
Delta_X\t60,000000\t60,000000\t
***End_of_Header***\t\t\t
X_Value\tFT101\tFT102\tComment
0,000000\t1200,250000\t98,500000
60,000000\t1201,500000\tNaN
120,000000\t1199,750000\t97,250000
""",
    "LabVIEW, its own seconds": """\
Time\tFT101\tFT102
3856338000.000\t1200.250\t98.500
3856338060.000\t1201.500\tNaN
3856338120.000\t1199.750\t97.250
""",
    "LabVIEW, the time before the date": """\
Time\tFT101\tFT102
1:00:00.000 PM 3/14/2026\t1200.25\t98.5
1:01:00.000 PM 3/14/2026\t1201.5\t
1:02:00.000 PM 3/14/2026\t1199.75\t97.25
""",
    "OPC, Windows file times": """\
Timestamp,FT101,FT102
134179668000000000,1200.25,98.5
134179668600000000,1201.5,
134179669200000000,1199.75,97.25
""",
    ".NET, ticks": """\
Timestamp,FT101,FT102
639090900000000000,1200.25,98.5
639090900600000000,1201.5,
639090901200000000,1199.75,97.25
""",
    "Campbell logger": """\
"TOA5","Station","CR1000","1234","CR1000.Std.32","CPU:flows.CR1","5678","Minute"
"TIMESTAMP","RECORD","FT101","FT102"
"TS","RN","t/h","t/h"
"","","Avg","Avg"
"2026-03-14 13:00:00",0,1200.25,98.5
"2026-03-14 13:01:00",1,1201.5,"NAN"
"2026-03-14 13:02:00",2,1199.75,97.25
""",
    "logger, columns set off by spaces": """\
date       time        FT101   FT102
2026-03-14 13:00:00  1200.25   98.50
2026-03-14 13:01:00  1201.50     NaN
2026-03-14 13:02:00  1199.75   97.25
""",
    "logger, the date in parts": """\
Year,Month,Day,Hour,Minute,Second,FT101,FT102
2026,3,14,13,0,0,1200.25,98.5
2026,3,14,13,1,0,1201.5,
2026,3,14,13,2,0,1199.75,97.25
""",
    "Grafana, formatted": """\
"Time","FT101","FT102"
2026-03-14 13:00:00,1200.25 t/h,98.5 t/h
2026-03-14 13:01:00,1201500 kg/h,
2026-03-14 13:02:00,1199.75 t/h,97.25 t/h
""",
    "InfluxDB, annotated": """\
#group,false,false,true,true,false,false,true,true
#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string
#default,_result,,,,,,,
,result,table,_start,_stop,_time,_value,_field,_measurement
,,0,2026-03-14T00:00:00Z,2026-03-15T00:00:00Z,2026-03-14T13:00:00Z,1200.25,FT101,opcua
,,0,2026-03-14T00:00:00Z,2026-03-15T00:00:00Z,2026-03-14T13:01:00Z,1201.5,FT101,opcua
,,0,2026-03-14T00:00:00Z,2026-03-15T00:00:00Z,2026-03-14T13:02:00Z,1199.75,FT101,opcua
,,1,2026-03-14T00:00:00Z,2026-03-15T00:00:00Z,2026-03-14T13:00:00Z,98.5,FT102,opcua
,,1,2026-03-14T00:00:00Z,2026-03-15T00:00:00Z,2026-03-14T13:02:00Z,97.25,FT102,opcua
""",
    "PostgreSQL, psql": """\
          time          |  tag  |  value
------------------------+-------+---------
 2026-03-14 14:00:00+01 | FT101 | 1200.25
 2026-03-14 14:00:00+01 | FT102 |    98.5
 2026-03-14 14:01:00+01 | FT101 |  1201.5
 2026-03-14 14:02:00+01 | FT101 | 1199.75
 2026-03-14 14:02:00+01 | FT102 |   97.25
(5 rows)
""",
    "pandas, unnamed index": """\
,FT101,FT102
2026-03-14 14:00:00+01:00,1200.25,98.5
2026-03-14 14:01:00+01:00,1201.5,
2026-03-14 14:02:00+01:00,1199.75,97.25
""",
    "pandas, saved twice": """\
,Unnamed: 0,FT101,FT102
0,2026-03-14 13:00:00,1200.25,98.5
1,2026-03-14 13:01:00,1201.5,<NA>
2,2026-03-14 13:02:00,1199.75,97.25
""",
    "pandas, pivoted": """\
,value,value
tag,FT101,FT102
time,,
2026-03-14 13:00:00,1200.25,98.5
2026-03-14 13:01:00,1201.5,
2026-03-14 13:02:00,1199.75,97.25
""",
    "pandas, two levels": """\
,FT101,FT101,FT102,FT102
,value,quality,value,quality
2026-03-14 13:00:00,1200.25,Good,98.5,Good
2026-03-14 13:01:00,1201.5,Good,98.5,Bad
2026-03-14 13:02:00,1199.75,Good,97.25,Good
""",
    "pandas, JSON records": """\
{"time":1773493200000,"FT101":1200.25,"FT102":98.5}
{"time":1773493260000,"FT101":1201.5,"FT102":null}
{"time":1773493320000,"FT101":1199.75,"FT102":97.25}
""",
    "pandas, long JSON records": """\
[{"timestamp":"2026-03-14T13:00:00.000","sensor":"FT101","value":1200.25},\
{"timestamp":"2026-03-14T13:00:00.000","sensor":"FT102","value":98.5},\
{"timestamp":"2026-03-14T13:01:00.000","sensor":"FT101","value":1201.5},\
{"timestamp":"2026-03-14T13:02:00.000","sensor":"FT101","value":1199.75},\
{"timestamp":"2026-03-14T13:02:00.000","sensor":"FT102","value":97.25}]""",
    "R, write.table": """\
"time" "FT101" "FT102"
"1" "2026-03-14 13:00:00" 1200.25 98.5
"2" "2026-03-14 13:01:00" 1201.5 NA
"3" "2026-03-14 13:02:00" 1199.75 97.25
""",
    "Excel, merged header cells": """\
,FT101,,FT102,
Timestamp,Value,Status,Value,Status
3/14/2026 13:00,"1,200.25",Good,98.50,Good
3/14/2026 13:01,"1,201.50",Good,98.50,Bad
3/14/2026 13:02,"1,199.75",Good,97.25,Good
""",
    "Excel, the date only where it changes": """\
Date,Time,FT101,FT102
3/14/2026,1:00 PM,1200.25,98.5
,1:01 PM,1201.5,#N/A
,1:02 PM,1199.75,97.25
Average,,1200.5,97.875
""",
    "Excel, descriptions above the tags": """\
Timestamp,Main steam flow,Spray water flow
,FT101,FT102
,t/h,t/h
3/14/2026 13:00,1200.25,98.5
3/14/2026 13:01,1201.5,#VALUE!
3/14/2026 13:02,1199.75,97.25
""",
    "German Excel": """\
Dampfbilanz März;;;
;;;
Datum;Uhrzeit;FT101;FT102
;Einheit;t/h;t/h
14. Mrz 26;13:00;1.200,25;98,50
14. Mrz 26;13:01;1.201,50;#NV
14. Mrz 26;13:02;1.199,75;97,25
;Mittelwert;1.200,50;97,88
""",
    "German Excel, long": """\
Zeitstempel;Messstelle;Messwert;Einheit;Qualität
Samstag, 14. März 2026 13:00 Uhr;FT101;1200,25;t/h;Gut
Samstag, 14. März 2026 13:00 Uhr;FT102;98,5;t/h;Gut
Samstag, 14. März 2026 13:01 Uhr;FT101;1201,5;t/h;WAHR
Samstag, 14. März 2026 13:01 Uhr;FT102;98,5;t/h;Schlecht
Samstag, 14. März 2026 13:02 Uhr;FT101;1199,75;t/h;Gut
Samstag, 14. März 2026 13:02 Uhr;FT102;97,25;t/h;Gut
""",
    "French Excel": """\
Horodatage;FT101 (t/h);FT102 (t/h)
14/03/2026 13:00;1\u202f200,25;98,50
14/03/2026 13:01;1\u202f201,50;#VALEUR!
14/03/2026 13:02;1\u202f199,75;97,25
""",
    "French Excel, long": """\
Date;Heure;Repère;Valeur;Unité;Qualité
14-mars-26;13h00;FT101;1200250;kg/h;Bon
14-mars-26;13h00;FT102;98,5;t/h;Bon
14-mars-26;13h01;FT101;1201500;kg/h;Bonne
14-mars-26;13h01;FT102;98,5;t/h;Mauvais
14-mars-26;13h02;FT101;1199750;kg/h;VRAI
14-mars-26;13h02;FT102;97,25;t/h;Bon
""",
    "Japanese Excel": """\
日時,FT101,FT102
2026年3月14日 13時00分,1200.25,98.5
2026年3月14日 13時01分,1201.5,
2026年3月14日 13時02分,1199.75,97.25
""",
}
