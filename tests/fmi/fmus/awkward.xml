<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Awkward" guid="{1}" numberOfEventIndicators="1">
  <ModelExchange modelIdentifier="awkward"/>
  <CoSimulation modelIdentifier="awkward" canHandleVariableCommunicationStepSize="true"/>
  <UnitDefinitions><Unit name="m"/><Unit name="s"/></UnitDefinitions>
  <TypeDefinitions><SimpleType name="Level"><Real unit="m" max="100"/></SimpleType></TypeDefinitions>
  <ModelVariables>
    <ScalarVariable name="u" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="y" valueReference="1" causality="output" initial="exact"><Real declaredType="Level" start="0"/></ScalarVariable>
    <ScalarVariable name="direct" valueReference="2" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="saw" valueReference="7" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="der(y)" valueReference="8"><Real derivative="2"/></ScalarVariable>
    <ScalarVariable name="der(saw)" valueReference="9"><Real derivative="4"/></ScalarVariable>
    <ScalarVariable name="ratio" valueReference="11" causality="calculatedParameter" variability="fixed"><Real/></ScalarVariable>
    <ScalarVariable name="step" valueReference="10"><Real/></ScalarVariable>
    <ScalarVariable name="gain" valueReference="3" causality="parameter" variability="tunable"><Real start="2"/></ScalarVariable>
    <ScalarVariable name="tau" valueReference="4" causality="parameter" variability="fixed"><Real unit="s" min="0" start="1"/></ScalarVariable>
    <ScalarVariable name="at" valueReference="5" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="stubborn" valueReference="6" causality="parameter" variability="fixed"><Real start="1"/></ScalarVariable>
    <ScalarVariable name="fault" valueReference="0" causality="parameter" variability="fixed"><Integer start="0"/></ScalarVariable>
    <ScalarVariable name="gear" valueReference="1" causality="input" variability="discrete"><Integer start="0"/></ScalarVariable>
    <ScalarVariable name="ticks" valueReference="2" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="geared" valueReference="3" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="instances" valueReference="4" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="process" valueReference="5" variability="discrete"><Integer/></ScalarVariable>
    <ScalarVariable name="on" valueReference="0" causality="input" variability="discrete"><Boolean start="false"/></ScalarVariable>
    <ScalarVariable name="euler" valueReference="1" causality="parameter" variability="fixed"><Boolean start="false"/></ScalarVariable>
    <ScalarVariable name="is_on" valueReference="2" variability="discrete"><Boolean/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="2" dependencies=""/><Unknown index="3" dependencies="1"/></Outputs>
    <Derivatives><Unknown index="5"/><Unknown index="6"/></Derivatives>
    <InitialUnknowns><Unknown index="3"/><Unknown index="5"/><Unknown index="6"/><Unknown index="7"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
