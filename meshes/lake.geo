// A lake with a wavy shore and three islands.
size = 0.035;

// One closed shore round (cx, cy): a circle with two ripples, stretched along x.
Macro Shore
  first = newp;
  For k In {0 : count - 1}
    angle = 2 * Pi * k / count;
    r = radius * (1 + 0.14 * Cos(3 * angle + phase) + ripple * Sin(5 * angle + 2 * phase));
    Point(first + k) = {cx + stretch * r * Cos(angle), cy + r * Sin(angle) / stretch, 0, step};
  EndFor
  shore = newc;
  Spline(shore) = {first : first + count - 1, first};
  loop = newcl;
  Curve Loop(loop) = {shore};
  loops() += loop;
Return

loops() = {};
count = 40; step = size; ripple = 0.07;
cx = 0; cy = 0; radius = 0.58; stretch = 1.12; phase = 0.6;
Call Shore;

count = 12; step = 0.7 * size; ripple = 0;
cx = -0.24; cy = 0.13; radius = 0.11; stretch = 0.85; phase = 2;
Call Shore;
cx = 0.3; cy = -0.08; radius = 0.085; stretch = 1.2; phase = 4;
Call Shore;
cx = -0.1; cy = -0.26; radius = 0.06; stretch = 1.1; phase = 1;
Call Shore;

Plane Surface(1) = {loops()};
Physical Surface("water") = {1};
