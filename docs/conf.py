"""The site: the README, the manual, and a reference made from the docstrings."""

import re
import sys
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

sys.path.insert(0, str(Path(__file__).parents[1]))

import jaxci

project, release = "jaxci", jaxci.__version__
author = copyright = "The jaxci developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = ["_site"]
templates_path = ["_site/templates"]
default_role = "py:obj"
smartquotes_action = "D"  # only dashes, so that the quotes of an option's value can be copied
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings say the same in words
autodoc_member_order = "bysource"
napoleon_google_docstring, napoleon_use_ivar = False, True
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"  # prompts and output
html_theme, html_title = "furo", f"jaxci {release}"
html_static_path, html_css_files = ["_site/site.css"], ["site.css"]
html_show_sourcelink = html_copy_source = False

# The pages at the top of the repository, and what they are called here.
INCLUDED = {"README.md": "index", "CONTRIBUTING.md": "contributing", "CHANGELOG.md": "changelog"}
PUBLIC = {name: f"jaxci.{name}" for name in jaxci.__all__}
PUBLIC |= {name: f"jaxci.schemes.{name}" for name in jaxci.schemes.__all__}
for part in (jaxci.stats, jaxci.schemes, jaxci.metrics):
    PUBLIC |= {f"{part.__name__[6:]}.{name}": f"{part.__name__}.{name}" for name in part.__all__}


def include_top_pages(app, name, source):
    """Put each in the place of its name, with links that work from this folder."""
    for file, page in INCLUDED.items():
        if name == page:
            text = (Path(app.srcdir).parent / file).read_text(encoding="utf-8")
            text = re.sub(r"\]\((?!#|https:)", "](../", text).replace("](../docs/", "](")
            source[0] = text + source[0].partition("-->")[2]
            app.env.note_dependency(Path(app.srcdir).parent / file)
        source[0] = source[0].replace(f"](../{file}", f"]({page}.md")


def link_public_names(app, tree):
    """In the manual, code that begins with a public name leads to its page."""
    for code in list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(?:jaxci\.)?([\w.]+)(\(.*\))?", code.astext())
        is_plain = isinstance(code.parent, nodes.paragraph)
        if found and found[1] in PUBLIC and is_plain and tree["source"].endswith(".md"):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": PUBLIC[found[1]]}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def setup(app):
    app.connect("source-read", include_top_pages)
    app.connect("doctree-read", link_public_names)
