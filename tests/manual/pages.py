"""Reads the examples out of the manual's pages."""

import re
import shlex
import textwrap

from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^ *```(\w*)[^\n]*\n(.*?)^ *```")
HERE_DOCUMENT = re.compile(r"(?ms)<<'?(\w+)'?\n(.*?)^\1$")
SHELL_KEYWORDS = {"until", "while", "if", "then", "do", "done", "fi", "sudo", "time"}


def blocks(page, *languages):
    """The text of each fenced block in one of these languages."""
    found = BLOCK.findall((ROOT / page).read_text())
    return [textwrap.dedent(text) for language, text in found if language in languages]


def inline_code(page):
    """Each piece of code within a sentence or a table."""
    prose = BLOCK.sub("", (ROOT / page).read_text())
    return [" ".join(code.replace("\\|", "|").split()) for code in re.findall(r"`([^`]+)`", prose)]


def scripts(page):
    """The page's shell blocks, and the blocks without a language that begin with a call of iesd."""
    unlabelled = [text for text in blocks(page, "", "text") if re.match(r"iesd [a-z]+ ", text)]
    return blocks(page, "sh", "bash", "shell") + unlabelled


def toml_fragments(page):
    """The page's TOML blocks, and the text that its scripts append to a TOML file."""
    appended = [
        match[2]
        for script in scripts(page)
        for match in HERE_DOCUMENT.finditer(script)
        if script[: match.start()].rstrip().endswith(".toml")
    ]
    return blocks(page, "toml") + appended


def commands(script):
    """Each simple command of a script, as a list of words, without keywords and redirections."""
    script = HERE_DOCUMENT.sub("", script).replace("\\\n", " ")
    script = re.sub(r"\$\(date [^)]*\)", "2027-01-31", script)
    script = re.sub(r" \d?(>>?|<) *\S+", "", script)
    for name, value in re.findall(r'(?m)^(\w+)="([^"]*)" *(?:#.*)?$', script):
        script = re.sub(rf"\${name}\b", value, script)
    for line in script.splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        words = []
        for word in [*lexer, ";"]:
            if word in (";", "&", "&&", "|", "||"):
                if words:
                    yield words
                words = []
            elif words or not (word in SHELL_KEYWORDS or re.match(r"\w+=", word)):
                words.append(word)
