import simpeg_magmodulus

project = "simpeg_magmodulus"
release = simpeg_magmodulus.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
html_show_copyright = False
html_theme_options = {"page_width": "1150px"}
