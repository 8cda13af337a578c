<?xml version="1.0" encoding="ISO-8859-1"?>

<xport>
  <meta>
    <start>1772366430</start>
    <end>1772366550</end>
    <step>30</step>
    <rows>5</rows>
    <columns>2</columns>
    <legend>
      <entry>pri</entry>
      <entry>bak</entry>
    </legend>
  </meta>
  <data>
    <row><t>1772366430</t><v0>1.4000000000e+08</v0><v1>1.0000000000e+07</v1></row>
    <row><t>1772366460</t><v0>1.4000000000e+08</v0><v1>1.0000000000e+07</v1></row>
    <row><t>1772366490</t><v0>1.4000000000e+08</v0><v1>1.0000000000e+07</v1></row>
    <row><t>1772366520</t><v0>1.4000000000e+08</v0><v1>1.0000000000e+07</v1></row>
    <row><t>1772366550</t><v0>NaN</v0><v1>NaN</v1></row>
  </data>
</xport>
