workflows: [scoring.py, prices.py]
packages: packages
