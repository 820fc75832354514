// A steel press platen in metres, with three cartridge heaters and a water channel.
// Mesh it with: gmsh -3 -format msh41 hot_plate.geo
SetFactory("OpenCASCADE");

Box(1) = {0, 0, 0, 0.2, 0.12, 0.04};
Cylinder(2) = {0.175, 0, 0.014, 0, 0.12, 0, 0.007};  // channel
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Cylinder(4) = {0.030, 0.01, 0.018, 0, 0.1, 0, 0.008};
Cylinder(5) = {0.085, 0.01, 0.018, 0, 0.1, 0, 0.008};
Cylinder(6) = {0.140, 0.01, 0.018, 0, 0.1, 0, 0.008};
BooleanFragments{Volume{3:6}; Delete;}{}

Physical Volume("heaters", 1) = {4:6};
Physical Volume("steel", 2) = {7};

e = 1e-4;
face() = Surface In BoundingBox{-e, -e, 0.04 - e, 0.2 + e, 0.12 + e, 0.04 + e};
channel() = Surface In BoundingBox{0.167, -e, 0.006, 0.183, 0.12 + e, 0.022};
Physical Surface("face", 1) = face();
Physical Surface("channel", 2) = channel();

Mesh.MeshSizeMax = 0.0103;
Mesh.MeshSizeFromCurvature = 7;
