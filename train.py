"""Train an unfolded precoder; see `python train.py --help`."""

from unfold.training import main

if __name__ == "__main__":
    main()
