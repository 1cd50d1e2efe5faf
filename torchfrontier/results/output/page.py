"""The frame and the style of a report: a page of HTML that needs no other file."""

import base64
import html
from collections.abc import Iterable

from torchfrontier.results.output.markup import printable
from torchfrontier.version import __version__

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 54rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; margin-bottom: .2rem } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
h3, h4 { margin: 1.8rem 0 .4rem } a { color: #0072b2 } nav a { margin-right: 1rem } footer, small { color: #555 }
footer { margin-top: 3rem } p { margin: .4rem 0 } img { width: 100%; max-width: 48rem }
figure { margin: 1.8rem 0; break-inside: avoid } figcaption { font-weight: 600; margin-bottom: .3rem }
table { border-collapse: collapse; margin: 1rem 0; font-size: .9rem; font-variant-numeric: tabular-nums }
caption { text-align: left; margin-bottom: .3rem } th, td { padding: .15rem .6rem; vertical-align: top }
caption + tbody th { white-space: nowrap }
thead th { border-block: 1px solid; position: sticky; top: 0; background: #fff }
thead + tbody { border-bottom: 1px solid; white-space: nowrap } thead + tbody tr:hover { background: #f2f7fa }
.tex2jax_ignore { overflow-x: auto } .long > div { max-height: 26rem; overflow: auto } .long table { margin: 0 }
details { margin: .6rem 0 } summary { cursor: pointer; color: #0072b2 }
pre { background: #f6f6f6; padding: .8rem; overflow: auto; max-height: 20rem; font-size: .8rem; user-select: all }
.warning { background: #fff4e5; border-left: 4px solid #d55e00; padding: .5rem .8rem }
@media print { nav, details.source { display: none } .long > div { max-height: none } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(parts: Iterable[str]) -> bytes:
    body = "\n".join(parts)
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>Efficiency report</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>Efficiency report</h1>\n"
        f"{body}\n<footer>Made with torchfrontier {__version__}.</footer>\n</body>\n</html>\n"
    ).encode()


def captioned(title: str, svg: bytes) -> str:
    image = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return f'<figure><figcaption>{title}</figcaption><img alt="{title}" src="{image}"></figure>'


def latex_source(latex: str) -> str:
    return f'<details class="source"><summary>As LaTeX</summary><pre>{html.escape(latex)}</pre></details>'


def escaped(text: str) -> str:
    return html.escape(printable(text))
