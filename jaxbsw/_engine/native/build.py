"""How setuptools compiles the two extensions. It runs at installation only, and apart from the package."""

import importlib.util
import runpy
from pathlib import Path
from typing import Any

from setuptools.command.build_ext import build_ext


class BuildKernel(build_ext):
    """Adds XLA's headers, which come with jaxlib. If they or a compiler are missing, the extension is skipped."""

    def build_extension(self, ext: Any) -> None:
        if (spec := importlib.util.find_spec("jaxlib")) and spec.origin:
            ext.extra_compile_args += ["-isystem", str(Path(spec.origin).parent / "include")]
        fingerprint = runpy.run_path(str(Path(__file__).with_name("sources.py")))["fingerprint"](
            Path(ext.sources[0]).parent
        )
        ext.define_macros += [("JAXBSW_FINGERPRINT", f"{fingerprint}u")]
        self.force = True  # times of change miss a checkout of older sources
        super().build_extension(ext)
