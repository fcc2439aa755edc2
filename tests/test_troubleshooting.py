"""The messages that the page of troubleshooting quotes are still those of the package."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The page quotes a message as bold code, with an ellipsis for the words that it leaves out.
QUOTATION = re.compile(r"\*\*`([^`]+)`\*\*")


def string_literals(path):
    """The strings of a module, without its docstrings, which no user is shown."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
    return [value for value in constants if isinstance(value, str)]


def test_each_quoted_message_is_in_the_package():
    modules = (ROOT / "rnsgp_pipe").rglob("*.py")
    package_text = "\n".join(text for module in modules for text in string_literals(module))
    quotations = QUOTATION.findall((ROOT / "docs/troubleshooting.md").read_text("utf-8"))
    phrases = [phrase.strip() for quotation in quotations for phrase in quotation.split("…")]

    assert phrases
    assert [phrase for phrase in phrases if phrase not in package_text] == []
