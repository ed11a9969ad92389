# A current R with its packages, and the Python that calls it. Needs no root.
#   conda env create -f environment.yml && conda activate fairprice && pip install ".[r]"
name: fairprice
channels:
  - conda-forge
  - nodefaults
dependencies:
  # The version that constraints.txt is made with.
  - python=3.11
  - pip
  - r-base>=4.5
  - r-data.table
  - r-fairmodels
  - r-gbm
  - r-mass
  - r-mgcv
  - r-rpart
  - r-statmod
  # Built against this very R, so that nothing has to be compiled.
  - rpy2>=3.6.7
