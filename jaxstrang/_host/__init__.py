"""The machine that runs a program: its memory, its disk and its terminal."""
