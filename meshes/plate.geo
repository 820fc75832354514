// A plate with three bolt holes and a notch. Two heaters are to keep a sensor strip warm.
// Mesh it with: gmsh -2 -format msh41 plate.geo
SetFactory("OpenCASCADE");

Rectangle(1) = {0, 0, 0, 2, 1, 0.1};
Rectangle(2) = {0.85, 0.75, 0, 0.3, 0.4, 0.08};  // notch
Disk(3) = {1.0, 0.45, 0, 0.11};
Disk(4) = {0.2, 0.2, 0, 0.07};
Disk(5) = {1.8, 0.2, 0, 0.07};
BooleanDifference(6) = {Surface{1}; Delete;}{Surface{2:5}; Delete;};

Rectangle(7) = {0.2, 0.5, 0, 0.5, 0.35, 0.05};
Disk(8) = {1.5, 0.62, 0, 0.22};
Rectangle(9) = {0.45, 0.08, 0, 1.1, 0.16};
BooleanFragments{Surface{6:9}; Delete;}{}

Physical Surface("heaters", 1) = {7, 8};
Physical Surface("sensor", 2) = {9};
Physical Surface("plate", 3) = {10};

holes() = Curve In BoundingBox{0.88, 0.33, -1, 1.12, 0.57, 1};
holes() += Curve In BoundingBox{0.12, 0.12, -1, 0.28, 0.28, 1};
holes() += Curve In BoundingBox{1.72, 0.12, -1, 1.88, 0.28, 1};
rim() = Abs(CombinedBoundary{Surface{:};});
rim() -= holes();
Physical Curve("bolts", 1) = holes();
Physical Curve("rim", 2) = rim();

Mesh.MeshSizeMax = 0.06;
Mesh.MeshSizeFromCurvature = 20;
