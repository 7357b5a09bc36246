"""Draw images/PAGE.png from the example that opens each page. Name pages to draw only those."""

import pathlib
import re
import subprocess
import sys
import tempfile

DOCS = pathlib.Path(__file__).parent.resolve()
SAVE = "import matplotlib.pyplot; matplotlib.pyplot.savefig({!r}, dpi=80)"

if __name__ == "__main__":
    for page in [DOCS / f"{name}.md" for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        text, picture = page.read_text("utf-8"), f"images/{page.stem}.png"
        if picture in text:
            code = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
            with tempfile.TemporaryDirectory() as folder:
                command = [sys.executable, "-c", code + SAVE.format(str(DOCS / picture))]
                subprocess.run(command, cwd=folder, check=True)
