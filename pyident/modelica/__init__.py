"""Building with OpenModelica, and from flat Modelica to sorted equations."""
