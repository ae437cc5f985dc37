<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Linear" guid="{3}" numberOfEventIndicators="0">
  <ModelExchange modelIdentifier="linear"/>
  <CoSimulation modelIdentifier="linear" canHandleVariableCommunicationStepSize="true" canGetAndSetFMUstate="true"/>
  <UnitDefinitions><Unit name="K"/><Unit name="degC"/><Unit name="m"/><Unit name="span"><BaseUnit m="1" factor="0.25"/></Unit></UnitDefinitions>
  <TypeDefinitions>
    <SimpleType name="Gear"><Enumeration><Item name="low" value="1"/><Item name="high" value="2"/></Enumeration></SimpleType>
  </TypeDefinitions>
  <ModelVariables>
    <ScalarVariable name="u1" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="u2" valueReference="1" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="y1" valueReference="2" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="y2" valueReference="3" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="x1" valueReference="4" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="x2" valueReference="5" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="der(x1)" valueReference="6"><Real derivative="5"/></ScalarVariable>
    <ScalarVariable name="der(x2)" valueReference="7"><Real derivative="6"/></ScalarVariable>
    <ScalarVariable name="twice" valueReference="24" causality="calculatedParameter" variability="fixed"><Real/></ScalarVariable>
    <ScalarVariable name="clock" valueReference="25"><Real/></ScalarVariable>
    <ScalarVariable name="steps" valueReference="26"><Real/></ScalarVariable>
    <ScalarVariable name="length" valueReference="27"><Real/></ScalarVariable>
    <ScalarVariable name="a11" valueReference="8" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="a12" valueReference="9" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="a21" valueReference="10" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="a22" valueReference="11" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="b11" valueReference="12" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="b12" valueReference="13" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="b21" valueReference="14" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="b22" valueReference="15" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="c11" valueReference="16" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="c12" valueReference="17" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="c21" valueReference="18" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="c22" valueReference="19" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="d11" valueReference="20" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="d12" valueReference="21" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="d21" valueReference="22" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="d22" valueReference="23" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="steady" valueReference="1" causality="parameter" variability="fixed"><Boolean start="false"/></ScalarVariable>
    <ScalarVariable name="label" valueReference="0" causality="parameter" variability="fixed"><String start=""/></ScalarVariable>
    <!-- discrete ports -->
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="3" dependencies=""/><Unknown index="4" dependencies=""/></Outputs>
    <Derivatives><Unknown index="7"/><Unknown index="8"/></Derivatives>
    <InitialUnknowns><Unknown index="3"/><Unknown index="4"/><Unknown index="7"/><Unknown index="8"/><Unknown index="9"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
