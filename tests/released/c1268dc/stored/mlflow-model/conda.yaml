channels:
- conda-forge
dependencies:
- python=3.11.7
- pip
- pip:
  - mlflow==3.18.0
  - numpy==2.4.6
  - pandas==3.1.2
  - phonenumbers==9.0.45
  - pydantic==2.14.4
  - scipy==1.17.1
name: mlflow-env
