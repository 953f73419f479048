// A bed of sand, 2 by 1, with a lens of clay. Mesh it with `gmsh -2 aquifer.geo`.
h = 0.08;

Point(1) = {0, 0, 0, h};
Point(2) = {2, 0, 0, h};
Point(3) = {2, 1, 0, h};
Point(4) = {0, 1, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};

Point(5) = {0.6, 0.5, 0, h / 2};
Point(6) = {0.95, 0.25, 0, h / 2};
Point(7) = {1.4, 0.55, 0, h / 2};
Point(8) = {1.0, 0.72, 0, h / 2};
Spline(5) = {5, 6, 7, 8, 5};
Curve Loop(2) = {5};

Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Surface("sand") = {1};
Physical Surface("clay") = {2};
Physical Curve("inlet") = {4};
Physical Curve("outlet") = {2};
