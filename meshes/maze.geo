// A maze of five by five cells in the unit square. The origin is in its middle cell.
SetFactory("OpenCASCADE");
cell = 0.2;
wall = 0.03;

// Each wall runs from (i0, j0) to (i1, j1), counted in cells from the lower left corner.
walls() = {
  1, 0, 1, 2,   1, 3, 1, 4,   0, 3, 1, 3,   1, 4, 3, 4,
  2, 1, 2, 3,   2, 3, 4, 3,   2, 2, 3, 2,   2, 1, 3, 1,
  4, 0, 4, 2,   4, 3, 4, 4
};

Rectangle(1) = {-0.5, -0.5, 0, 1, 1};
count = #walls() / 4;
For k In {0 : count - 1}
  x = cell * walls(4 * k) - 0.5;
  y = cell * walls(4 * k + 1) - 0.5;
  width = cell * (walls(4 * k + 2) - walls(4 * k));
  height = cell * (walls(4 * k + 3) - walls(4 * k + 1));
  Rectangle(2 + k) = {x - wall / 2, y - wall / 2, 0, width + wall, height + wall};
EndFor
floor() = BooleanDifference{ Surface{1}; Delete; }{ Surface{2 : count + 1}; Delete; };

Physical Surface("floor") = {floor()};
Mesh.MeshSizeMax = 0.035;
