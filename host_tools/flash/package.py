"""Regenerates package.json, for mip: `python -m host_tools.flash.package`."""

import json

from firmware import VERSION
from host_tools.flash import build


def package_json() -> str:
    paths = [*build.module_paths(), *build.STARTUP_FILES]
    urls = ",\n".join(f"    {json.dumps([path, path])}" for path in paths)
    return f'{{\n  "version": "{VERSION}",\n  "urls": [\n{urls}\n  ]\n}}\n'


if __name__ == "__main__":
    (build.ROOT / "package.json").write_text(package_json(), encoding="utf-8", newline="\n")
