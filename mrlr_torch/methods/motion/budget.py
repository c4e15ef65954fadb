"""The steps of Adam that each stage of the motion fit takes."""

STEPS = {
    "static": 30,  # make an object to begin with, while the field is held
    "coarsest": 220,  # each later level halves its excess over the finest
    "finest": 80,  # on the scan's own grid
    "trial": 40,  # show whether a fitted model gains from another smoothing, or from more freedom
    "finer": 80,  # on a grid finer than the scan's
    "polish": 100,  # on all views
    "slab": 150,  # on a slab, from the binned scan's object and field
    "finer slab": 100,  # on its finer grid, and more if a step takes fewer instants than usual
}
"""The number of steps, by stage."""
