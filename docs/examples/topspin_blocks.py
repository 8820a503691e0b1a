# For TopSpin's own Python (edpy). NOT RUN ON A CONSOLE: try it on a test sample first.
#
# Acquires the open experiment again and again, each time under the next experiment number, until the file
# `stop` is in the data set's folder. Set NS to one block, a whole number of phase cycles, and start the run
# in spinstop first.
import os

MOST_BLOCKS = 1000  # The script ends here even if spinstop never stops it.


def acquire_blocks():
    dataset = list(CURDATA())  # name, experiment number, processing number, directory
    folder = os.path.join(dataset[3], dataset[0])
    for _ in range(MOST_BLOCKS):
        if os.path.exists(os.path.join(folder, "stop")):
            return "spinstop has stopped the run, or has not started one."
        while os.path.exists(os.path.join(folder, dataset[1])):  # No experiment is ever overwritten.
            dataset[1] = str(int(dataset[1]) + 1)
        WR(dataset)  # The copy holds the last block's FID for now. spinstop knows it, and passes it over.
        RE(dataset)
        XCMD("au_zgonly", WAIT_TILL_DONE)  # XCMD("zg") returns before the acquisition ends.
    return "The limit of %d blocks is reached." % MOST_BLOCKS


MSG(acquire_blocks())
