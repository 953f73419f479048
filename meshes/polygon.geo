// A convex pentagon, finer at its centre. Mesh it with `gmsh -2 polygon.geo`.
For i In {1:5}
  Point(i) = {Sin(2 * Pi * i / 5), Cos(2 * Pi * i / 5), 0, 0.05};
EndFor
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Field[1] = Ball;
Field[1].Radius = 0.55;
Field[1].Thickness = 0.25;
Field[1].VIn = 0.028;
Field[1].VOut = 0.05;
Background Field = 1;

Physical Surface("plate") = {1};
Physical Curve("rim") = {1:5};
