import os
import pkgutil
import platform
import sys
from importlib import import_module
from pathlib import Path

if __name__ == "__main__":
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = [module.name for module in modules if not module.name.startswith("_")]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores.")
    print("Results are simulated or emulated, unless they are called real.")
    for name in sys.argv[1:] or known:
        print(f"\n== {name} ==", flush=True)
        import_module(f"benchmarks.{name}").main()
