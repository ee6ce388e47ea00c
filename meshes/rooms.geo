// Two square rooms, centred on (-0.5, 0) and (0.5, 0), joined by a corridor through the origin.
room = 0.6;
corridor_length = 0.4;
corridor_width = 0.12;
size = 0.04;

near = corridor_length / 2;
far = near + room;
half = corridor_width / 2;

// The right half, from the corridor's lower wall to its upper wall. The left half is that turned round.
x() = {near, near, far, far, near, near};
y() = {-half, -room / 2, -room / 2, room / 2, room / 2, half};
step() = {size / 2, size, size, size, size, size / 2};
For k In {0 : 5}
  Point(1 + k) = {x(k), y(k), 0, step(k)};
  Point(7 + k) = {-x(k), -y(k), 0, step(k)};
EndFor
For k In {1 : 12}
  Line(k) = {k, k % 12 + 1};
EndFor

Curve Loop(1) = {1 : 12};
Plane Surface(1) = {1};
Physical Surface("floor") = {1};
