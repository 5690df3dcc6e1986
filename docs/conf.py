from importlib.metadata import version as installed

project = "mcx-spec"
release = version = installed("mcx-spec")
language = "en"

extensions = ["myst_parser", "mcx.site"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["colon_fence", "deflist"]
myst_heading_anchors = 3
smartquotes = False

html_theme = "furo"
html_title = "mcx-spec"
html_favicon = html_logo = "_static/logo.svg"
html_static_path = ["_static"]
html_css_files = ["theme.css"]
html_show_copyright = False
html_copy_source = False
html_use_index = False
# A summary must be fetched, which a page that was opened from a file cannot do.
html_show_search_summary = False
_BRAND = dict.fromkeys(
    ("color-brand-primary", "color-brand-content", "color-brand-visited"), "var(--mcx-main)"
)
html_theme_options = {"light_css_variables": _BRAND, "dark_css_variables": _BRAND, "top_of_page_buttons": []}
