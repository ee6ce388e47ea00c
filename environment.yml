# For macOS, other processors and clusters:
#   conda env create -f environment.yml && conda activate fem_on && pip install --no-deps .
name: fem_on
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpi4py
  - mpich
  - c-compiler
  - cffi>=1.17
  - cftime>=1.6
  - python-gmsh>=4.13
  - h5netcdf>=1.3
  - h5py>=3.11
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numpy>=2.2
  - openpyxl>=3.1
  - pillow>=10.4
  - pint>=0.24.4
  - pip
  - psutil>=6
  - pyogrio>=0.10
  - pyproj>=3.7
  - python-dateutil>=2.9
  - pyvista>=0.45
  - rasterio>=1.4
  - scipy>=1.15
  - setuptools>=77
  - shapely>=2.1
  - threadpoolctl>=3.5
  - tomli-w>=1
  - tqdm>=4.66
  - vtk>=9.4
  - xarray>=2025.1
