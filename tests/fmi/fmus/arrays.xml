<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="Arrays" instantiationToken="{2}">
  <ModelExchange modelIdentifier="arrays"/>
  <CoSimulation modelIdentifier="arrays" canHandleVariableCommunicationStepSize="true"/>
  <UnitDefinitions><Unit name="K"/></UnitDefinitions>
  <TypeDefinitions><Float64Type name="Temperature" unit="K"/></TypeDefinitions>
  <ModelVariables>
    <Float64 name="time" valueReference="0" causality="independent"/>
    <Float64 name="u" valueReference="1" causality="input" start="0 0"><Dimension start="2"/></Float64>
    <Float64 name="x" valueReference="2" causality="output" initial="exact" start="0 0" declaredType="Temperature">
      <Dimension valueReference="7"/><Alias name="heat"/>
    </Float64>
    <Float64 name="rate" valueReference="3" causality="parameter" variability="fixed" start="1 2"><Dimension start="2"/></Float64>
    <Float64 name="der(x)" valueReference="4" derivative="2"><Dimension start="2"/></Float64>
    <UInt8 name="byte" valueReference="5" causality="input" start="0"/>
    <UInt8 name="echo" valueReference="6"/>
    <UInt64 name="n" valueReference="7" causality="structuralParameter" variability="fixed" start="2"/>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="2" dependencies=""/>
    <ContinuousStateDerivative valueReference="4"/>
    <InitialUnknown valueReference="4"/>
  </ModelStructure>
</fmiModelDescription>
