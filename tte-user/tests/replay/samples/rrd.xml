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
    <row><v>1.4000000000e+08</v><v>1.0000000000e+07</v></row>
    <row><v>1.4000000000e+08</v><v>1.0000000000e+07</v></row>
    <row><v>1.4000000000e+08</v><v>1.0000000000e+07</v></row>
    <row><v>1.4000000000e+08</v><v>1.0000000000e+07</v></row>
    <row><v>NaN</v><v>NaN</v></row>
  </data>
</xport>
