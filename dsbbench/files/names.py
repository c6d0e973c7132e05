"""What a column's name says of it, whatever its case and punctuation."""

import re
import unicodedata

Key = tuple[str | int, ...]

_OF_DRAWS = r"(importance|imp|is|sample|posterior|particle|normali[sz]ed|norm|psis|smoothed)*"
_SHORT = r"(w|ws|iw|wts?|wgts?|wght)"
# Each role's names, in lower case and without punctuation. The first role that fits is taken.
_ROLES = {
    "log weight": rf"lw|{_OF_DRAWS}(log|ln){_OF_DRAWS}({_SHORT}|weights?)",
    "weight": rf"{_OF_DRAWS}weights?",
    "maybe weight": r".*(weight|gewicht|poids|peso|importance|multiplicity)\D*",
    "weight or density": r"p|probs?|probability|posterior|post|mass|counts?|freq|frequency|mult",
    "likelihood": r"(minus|neg)?(log|ln)(l|lik|like|likelihood)s?|like|likelihood",
    "nested": r"(log|ln)(vol|volume|lbirth)|nlive",
    "warm-up": r"tune|tuning|warmup|iswarmup",
    "diagnostic": r"chains?|draw|iter|iteration|sample|step|walker|lp|(potential)?energy|ncall"
    r"|(minus)?(log|ln)(p|probs?|probability|density|post|posterior|prior)|diverging|divergent"
    r"|acceptprob|acceptancerate|stepsize|n(um)?steps|treedepth|logzerr",
}


def key_of(name: str) -> Key:
    """Its words and its numbers, in order. CosmoSIS writes a section and -- before them."""
    name = unicodedata.normalize("NFKC", re.sub(r"^\w+--", "", name)).casefold()
    return tuple(int(x) if x.isdecimal() else x for x in re.findall(r"[^\W\d_]+|\d{1,18}", name))


def letters_of(name: str) -> str:
    return "".join(part for part in key_of(name) if isinstance(part, str))


def role_of(name: str) -> str | None:
    """What samplers and spreadsheets keep under this name, if it is not a parameter."""
    words = [*map(str, key_of(name))]
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, "".join(words)):
            return role
    # An entry of an array, such as w[3], is no weight.
    if any(re.fullmatch(rf"(log|ln)?{_SHORT}", x) for x in words) and not words[-1].isdecimal():
        return "maybe weight"
    return "diagnostic" if name.endswith("__") else None


def may_be_weight(name: str) -> bool:
    return "weight" in (role_of(name) or "")
