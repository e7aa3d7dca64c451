"""Floor plans that make localization hard."""

from mcl_localizer.offline.simulator import World, box


def aisles():
    """Five identical aisles, 30 m long and 3 m apart, centred on y = 1, 4, 7, 10 and 13, open at both ends."""
    racks = [box(3, 2 + 3 * number, 33, 3 + 3 * number) for number in range(4)]
    return World(box(0, 0, 36, 14), racks)


def twin_rooms():
    """Two closed rooms with the same furniture; the second is 8 m further along x."""
    furniture = [(0, 3.5, 1.5, 5), (4.5, 0, 5.2, 1.2), (6.2, 2.5, 7, 3.2)]
    shapes = [box(left + shift, low, right + shift, top) for shift in (0, 8) for left, low, right, top in furniture]
    return World(box(0, 0, 15, 5), [box(7, 0, 8, 5), *shapes])
