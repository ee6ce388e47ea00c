"""The case that `fem-on init` writes."""

STARTER = """\
# Searchers spread over a disc find one patch of food. Run it with:
#     fem-on run case.toml --out results
format = 1

[domain]
shape = "disc"              # interval, square or disc, centred on the origin
size = 1.0                  # length, side or diameter
# file = "lake.msh"         # instead of shape and size: a mesh or a GIS outline, relative to this file
# rescale = true            # move the centroid to the origin and scale to unit area
# mesh_size = 0.02          # by default the mesh is graded to suit the case

[stimulant]                 # patches, formula and data add up
patches = [{ centre = [0.2, 0.0], sigma = 0.1 }]   # Gaussians of unit integral, times an optional weight
# formula = "x + y"
# data = "food.csv"         # a table of x, y, value, or a raster

[initial]                   # the starting density, given in the same ways
formula = "1"

[model]
pe1 = 0.5                   # the pull of the stimulant, relative to diffusion
tau = 0.01                  # the planning horizon; 0 is Keller-Segel
# pe2 = 5.0                 # attraction between searchers; negative repels
# omega = 0.01              # volume exclusion

[time]
end = 0.05

[solver]
accuracy = 0.01             # the relative error aimed at; sets the mesh, the steps and the slices

[output]
frames = 20
"""
