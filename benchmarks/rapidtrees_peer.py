"""The peer's whole job, MrBayes files to .npy: python -m benchmarks.rapidtrees_peer OUT FILE..."""

import sys

import numpy as np
import rapidtrees


def main():
    output, *paths = sys.argv[1:]
    names, trees, tables, table_of = [], [], [], []
    for path in paths:
        tables.append({})
        with open(path) as lines:
            for line in lines:
                words = line.split(None, 4)
                if words[0] == "tree":
                    names.append(f"{path}:{words[1]}")
                    trees.append(words[4].rstrip())
                    table_of.append(len(tables) - 1)
                elif words[0].isdigit():
                    tables[-1][words[0]] = words[1].rstrip(",;")
    _, cells = rapidtrees.pairwise_rf_from_newick_iter(names, iter(trees), tables, table_of)
    np.save(output, np.frombuffer(cells, np.uint32).reshape(len(names), len(names)))


if __name__ == "__main__":
    main()
