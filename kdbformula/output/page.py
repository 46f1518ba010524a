"""Render a template to one self-contained page, and write it whole or not at all."""

import os
import platform
import shutil
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

import kdbformula
from kdbformula.errors import KDBError
from kdbformula.output import as_html, charts, digits
from kdbformula.output.escape import plain

_DEPENDENCIES = ("numpy", "scipy", "pandas", "patsy", "cvxopt", "statsmodels")


def render_page(name: str, context: dict[str, Any], template: Any, path: Any) -> str:
    """`name` is the built-in template, which the user's `template` may extend."""
    if path is not None and not isinstance(path, str | os.PathLike):
        raise KDBError(
            f"path must be a file name such as 'report.html', not a {type(path).__name__}. Leave "
            "it out to get only the text."
        )
    environment = _environment()
    if template is None:
        text = environment.get_template(name).render(context)
    else:
        try:
            text = environment.from_string(_source(template)).render(context)
        except jinja2.TemplateError as error:
            raise KDBError(
                f"template could not be rendered ({type(error).__name__}: {error}). To change a "
                f'block, begin with {{% extends "{name}" %}}.'
            ) from error
    if path is not None:
        _write_whole(Path(path).expanduser(), text)
    return text


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("kdbformula.templates", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: plain(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        table=lambda block: Markup(as_html.block(block)),
        percent=digits.percent,
        fixed=digits.fixed,
        axis=charts.dots_axis,
    )
    environment.globals["versions"] = {
        "kdbformula": kdbformula.__version__,
        "Python": platform.python_version(),
        **{package: version(package) for package in _DEPENDENCIES},
    }
    return environment


def _source(template: Any) -> str:
    if isinstance(template, str) and ("{%" in template or "{{" in template):
        return template
    try:
        return Path(template).expanduser().read_text(encoding="utf-8")
    except (OSError, TypeError, ValueError) as error:
        raise KDBError(
            f"template must be Jinja text or the path of a UTF-8 file that holds it: {error}"
        ) from None


def _write_whole(path: Path, text: str) -> None:
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_text(text, encoding="utf-8")
        return
    target = path.resolve()  # so that a link goes on pointing at the report
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        error.filename = str(path)  # the draft's name would mean nothing to the user
        raise
    finally:
        draft.unlink(missing_ok=True)
