name: dask-crossed
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - click>=8.2
  - dask>=2025.5
  - distributed>=2025.5
  - formulaic>=1.1
  - fsspec>=2024.6
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2
  - pyarrow>=18
  - scipy>=1.13
  - threadpoolctl>=3.5
  - matplotlib>=3.9
  - pip
  - pip:
      - -e .
