"""The examples and explanations at the foot of each ``--help``."""

MAIN = """\
examples:
  threedvar build rod -o rod.npz
  threedvar info rod.npz
  threedvar simulate rod.npz --mu h=0.002 --correction 18 -o readings.csv
  threedvar assimilate rod.npz readings.csv --estimate --lam 1e6

Only build needs FEniCSx. 'threedvar COMMAND --help' gives a command's options.

exit codes:
  0    fine
  1    some rows could not be used, or an estimate did not converge
  2    bad input or usage: there is no result
  130  interrupted
"""

BUILD = """\
A Python file defines `model` and `sensors` (sensors, or a Placement), and may
define `outputs` and, with a mass, `timescales` and `initial`. For other options
of reduce, let it define `rom` instead.
The file is not run as __main__, and can import the modules beside it.

An earlier file of the same name stays intact until the new one is whole.

examples:
  threedvar build rod
  threedvar build my_model.py --tol 1e-4 -o my_model.npz
  mpirun -n 2 threedvar build thermal-block --cells 128
"""

INFO = """\
examples:
  threedvar info rod.npz
  threedvar info rod.npz --json
"""

SIMULATE = """\
The table has a column per sensor, and so is a template for real readings.

examples:
  threedvar simulate thermal-block.npz --mu mu1=7 --mu mu2=0.3 -o readings.csv
  threedvar simulate rod.npz --mu h=0.002 --correction 18 --noise 0.2 --sets 100
"""

ASSIMILATE = """\
READINGS has a column per sensor and an optional column 'time' or 'label', or
rows of 'sensor,value' or 'time,sensor,value'. A cell with text, an overflow or
nothing is a failed sensor. A bad row is reported, and the others are still used.

For a model with timescales the rows are one history. A file is smoothed: each
result uses all rows. With - or --follow it is filtered: each uses those so far.

Results keep three things apart, none of which covers a wrong model:
  noise std        the scatter over repeated measurements
  posterior std    the Bayesian posterior's spread, for a prior variance lam
  reduction bound  the largest distance from the finite-element solution

examples:
  threedvar assimilate rod.npz readings.csv --posterior
  threedvar assimilate rod.npz readings.csv --mu h=0.002 --lam 100
  threedvar assimilate rod.npz readings.csv --estimate --lam 1e6 --noise 0.24
  threedvar assimilate rod.npz log.xlsx --estimate --lam auto --csv results.csv
  threedvar assimilate rod.npz log.dat --estimate --lam 1e6 --missing 7999 --follow
  threedvar assimilate wall.npz log.csv --mu h=4e3 --signal water=T_in \\
      --lam evidence --memory evidence --substeps 4 --plot flux.png
"""
