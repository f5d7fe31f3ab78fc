"""Prints the lowest version of each dependency that setup.cfg allows: lowest.py FILE EXTRA,..."""

import configparser
import re
import sys

setup = configparser.ConfigParser()
setup.read(sys.argv[1], encoding="utf-8")
lists = [setup["options.extras_require"][extra] for extra in sys.argv[2].split(",")]
for requirement in "".join([setup["options"]["install_requires"], *lists]).split():
    if not (floor := re.match(r"([\w.-]+(?:\[.*\])?)>=([\w.]+)", requirement)):
        sys.exit(f"{requirement} has no lowest version in setup.cfg.")
    print("{}=={}".format(*floor.groups()))
