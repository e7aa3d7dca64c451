# A 20 x 15 m office, drawn from the floor plan in mcl_localizer/offline/simulator/office.py.
image: office.png
mode: trinary
resolution: 0.05
origin: [-0.525, -0.525, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
