// An eighth of a hollow ball: a cavity, a layer of rock around it, and a coat of clay.
SetFactory("OpenCASCADE");
cavity = 0.3;
rock = 0.7;
clay = 1;

Sphere(1) = {0, 0, 0, cavity, 0, Pi / 2, Pi / 2};
Sphere(2) = {0, 0, 0, rock, 0, Pi / 2, Pi / 2};
Sphere(3) = {0, 0, 0, clay, 0, Pi / 2, Pi / 2};
BooleanDifference(4) = {Volume{3}; Delete;}{Volume{2};};
BooleanDifference(5) = {Volume{2}; Delete;}{Volume{1}; Delete;};
BooleanFragments{Volume{4, 5}; Delete;}{}

// The outside is what remains of the boundary without the cavity and the three flat cuts.
e = 1e-3;
inner() = Surface In BoundingBox{-e, -e, -e, cavity + e, cavity + e, cavity + e};
outer() = Abs(CombinedBoundary{Volume{4, 5};});
outer() -= inner();
outer() -= Surface In BoundingBox{-e, -e, -e, e, 2, 2};
outer() -= Surface In BoundingBox{-e, -e, -e, 2, e, 2};
outer() -= Surface In BoundingBox{-e, -e, -e, 2, 2, e};

Physical Volume("rock") = {5};
Physical Volume("clay") = {4};
Physical Surface("cavity") = {inner()};
Physical Surface("outside") = {outer()};

// Finer towards the cavity, where the gradient is steepest.
Field[1] = MathEval;
Field[1].F = "0.02 + 0.05 * Sqrt(x^2 + y^2 + z^2)";
Background Field = 1;
Mesh.MeshSizeFromPoints = 0;
