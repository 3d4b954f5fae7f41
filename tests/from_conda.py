"""Installs conda-forge packages without micromamba: from_conda.py FOLDER PACKAGE..."""

import asyncio
import sys

from rattler import VirtualPackage, install, solve


async def main(folder: str, packages: list[str]) -> None:
    machine = VirtualPackage.detect()
    records = await solve(["conda-forge"], packages, virtual_packages=machine)
    await install(records, folder, show_progress=False)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2:]))
