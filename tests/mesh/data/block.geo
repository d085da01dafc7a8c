// The files block-*.msh: gmsh -3 block.geo, with -format msh22, with -bin, and with -order 2.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1, 1};
MeshSize{:} = 1.5;
Mesh.MeshSizeMin = 1.5;
Physical Surface("Inlet", 1) = {1};
Physical Surface("Outlet", 2) = {2};
Physical Surface("Walls", 3) = {3:6};
Physical Curve("An edge", 1) = {1};
Physical Volume("Fluid", 1) = {1};
