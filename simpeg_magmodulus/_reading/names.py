"""The usual names of a survey's quantities."""

import re
from functools import lru_cache

from .units import field_unit, without_units, words

MODULUS = "modulus|amplitude|amp|(mag|magnetic|anomaly)(modulus|amplitude|amp)"
TOTAL_FIELD = (
    "(res|residual)?(tmi|tfa|tma|rmi|rmf|mag|magnetics?|magneticfield|totalfield|totalmagnetic"
    "(field|intensity))(anomaly|anom|res|resid|residual|final|fin|lev|level+ed|mlev|microlevel+ed"
    "|cor|corr|corrected|igrf|raw)?|anomaly|deltat"
)
# These four are looked for anywhere in a name.
VERTICAL_GRADIENT = (
    "(1|f|first)?vd|vd1|vdr|[cm]?vg"
    "|(first)?(v|vrt|vert|vertical)(mag|magnetic)?(grad|gradient|deriv|derivative)"
)
REDUCED = "v?rtp|drtp|rte|(reduced|reduction)to(the)?(pole|equator)"
TRANSFORMED = (
    "as|asig|ansig|analytic(al)?(signal)?|tga|totalgradient|2vd|vd2|svd|secondvertical|tilt|tdr|thdr?"
    "|t?hg|hgm|horizontal(gradient|derivative)|pseudograv(ity)?"
)
ANY_GRADIENT = "grad|gradient|(d[tb])?d[xyz]"
COMPONENTS = ("bx", "by", "bz")
GRADIENTS = ("tmi_x", "tmi_y", "tmi_z", "bxx", "bxy", "bxz", "byy", "byz", "bzz")
_FILTERED = f"({TOTAL_FIELD})?({VERTICAL_GRADIENT}|{REDUCED}|{TRANSFORMED})+({TOTAL_FIELD})?"
_SIMPEG = "|".join(name.replace("_", "") for name in GRADIENTS)
_UNSPECIFIC = "data|value|obs|observed|dobs"
_CORRECTED = "residual|resid|corrected|level+ed|diurnal(ly)?corrected"
_READING = (
    "(raw)?(mag|magnetic|magnetometer|total|totalmag|tmi)?"
    "(field|reading|rdg|intensity|(field)?strength|field(reading|intensity|value))(raw)?"
    "|(mag|magnetic|tmi)(value|data|total)|raw(mag|tmi)|[bf]?tot(al)?(mag)?|tf|tmf|bt|f|nt"
)
# Names that say less, or that leave open how far the data were corrected.
_VAGUE = (
    f"(observed|obs|measured|compensated|comp|filtered|edited|igrf({_CORRECTED}|removed))?"
    f"({_READING}|mag|tmi|tfi|magnetometer|magnetictotalfield)"
    "(comp|compensated|filt|filtered|edit|edited|(awags|tie)level+ed)?[12]?"
    "|(d|δ|delta)[tfb]|b|(res|residual)anomaly|igrf(corrected|removed)|compensated|scalar|raw"
    "|measured|measurement|magnetism|magnitude|sensor[12]|(top|bottom)rdg|srvmg(lev|raw)"
)
_AXIS = "(b|mag|magnetic|magnetometer|field|magfield|flux|fluxgate|fg)[12]?{0}|{0}(mag|flux|field)"
#: A vertical component whose name says that it is positive downward.
DOWNWARD = "(bz|b|magz|vertical(field|component)?)(pos|positive|ve)?down(wards?)?|bd"
UPWARD = f"({_AXIS.format('z')}|vertical(field|component))|(bz|b)(pos|positive|ve)?up(wards?)?"
_PLACE = (
    "(gps|gnss|rtk|grid|local|point|pos|position|map|proj|projected|station|stn|sensor|mine|site"
    "|survey|loc|location|rel|relative|final|corr|corrected|bng|osgb|itm|nztm|spcs|stateplane)"
)


def _placed(names: str) -> str:
    return f"{_PLACE}({names})|({names})({_PLACE}|m|1)"


# Whole names, once case, punctuation, units and datums are taken out. Each quantity has one or
# more patterns, and a column that matches a later one gives way to any that matches an earlier.
SURVEY_NAMES = {
    "easting": ["eastings?|east|x", "e", _placed("eastings?|east|x|e")],
    "northing": ["northings?|north|y", "n", _placed("northings?|north|y|n")],
    "longitude": ["(gps)?(longitude|long|lon|lng)(e|east)?", _placed("longitude|long|lon|lng")],
    "latitude": ["(gps)?(latitude|lat)(n|north)?", _placed("latitude|lat")],
    "elevation": [
        "z|rl|upward|(gps|gnss)z|zgps|galt|(gps|gnss|sensor|station)?"
        "(elevation|elev|height|ht|altitude|alt)(gps)?",
        _placed("z|elevation|elev|altitude|alt")
        + "|(gps|gnss|rtk|point|station|stn|sensor)height|height(gps|gnss|rtk|sensor)"
        + "|(flight|flying|aircraft|drone|uav|bird)(elevation|elev|height|altitude|alt)",
        "(ortho|baro|barometric)(height|ht|altitude|alt)|mrl|reducedlevel|hgt|hae|elevatn",
    ],
    "ground": [
        "(ground|terrain|surface|topography|topo|dem|dtm|srtm)(elevation|elev|level|z|srtm)?",
        "final(dem|dtm)",
    ],
    "clearance": [
        "(terrain|ground)?clearance|radar|ralt|(rad|radar|radio|laser)"
        "(alt|altitude|altimeter)|(height|alt|altitude)?(agl|aboveground)",
        "altimeter|(height|alt|altitude)above(seabed|seafloor|bottom)",
    ],
    "depth": ["(sensor|fish|towfish)?depth"],
    "data": [
        f"{TOTAL_FIELD}|{MODULUS}",
        _UNSPECIFIC,
        "(final|m?lev|level+ed|corr?|corrected)(tmi|mag)|(tmi|mag|totalfield)t",
        f"({TOTAL_FIELD})?({VERTICAL_GRADIENT}|{ANY_GRADIENT})|{_SIMPEG}",
        f"({_CORRECTED})({_READING})?|({_READING})({_CORRECTED}|anomaly)",
        _READING,
        _FILTERED,
        f"bx|by|{UPWARD}|{DOWNWARD}",
        _VAGUE,
    ],
    "bx": [_AXIS.format("x")],
    "by": [_AXIS.format("y")],
    "bz": [f"{UPWARD}|{DOWNWARD}"],
    "date": ["(utc|gps|local|survey|flight)?date(utc|gps|local)?[ymd]*"],
    "time": [
        "(date)?time(stamp)?([hms]+|sec|seconds|ms|h|hours)?",
        "(utc|gmt|gps|gnss|local|unix|epoch)(date)?(time(stamp)?)?([hms]+|sec|seconds|ms)?"
        "|(date)?time(stamp)?(utc|gmt|gps|local|ofday)([hms]+|sec|seconds|ms)?|hhmmss|sod",
    ],
    "uncertainty": [
        "(tmi|mag|data|modulus)?(uncertainty|uncert|standarddeviation|std|stdev|stddev"
        "|sigma|error|err)"
    ],
    "line": ["(flight|flt|survey)?line(no|num|number|name|id)?", "(profile|traverse)(no|id)?"],
}

_LONGEST_NAME = 200
_WORD_AS = re.compile(r"(?<=[ _(-])as(?=[ _-][a-z]{3})")  # as in "TMI as flown"
_DATUM = re.compile(
    r"(utm|mga|amg|wgs|nad|gda|agd|etrs|epsg|zone)(\d+[ns]?)?|z?\d\d+[ns]?|coord(inate)?s?|deg(rees?)?"
    r"|decimal|dec|dd+|dms|a?[ms]sl|m?asl|ahd|orthometric|ellipsoid(al)?"
)


@lru_cache(maxsize=16384)
def stem(name: str) -> str:
    """Give a name without its case, punctuation, units and datums."""
    joined = "".join(word for word in without_units(name) if not _DATUM.fullmatch(word))
    if joined in ("", "x", "y", "z", "zdown", "zup") and (unit := field_unit(name)):
        return "b" + joined if joined else "" if unit.per_length else "nt"  # a field, by its unit
    return re.sub(
        r"^((utm|mga|wgs|gda|nad|agd)\d+|utm|mga|coord(inate)?)"
        r"|(utm|coord(inate)?|(above)?sealevel|above|a?msl)$",
        "",
        joined,
    )


def is_named(name: str, pattern: str) -> bool:
    """Tell whether a whole name is one of a pattern's."""
    return len(name) <= _LONGEST_NAME and re.fullmatch(pattern, stem(name)) is not None


def mentions(name: str, pattern: str) -> bool:
    """Tell whether a word of a name, or a run of up to four, is one of a pattern's."""
    parts = without_units(_WORD_AS.sub("", name[:_LONGEST_NAME]))
    runs = ("".join(parts[at : at + n]) for at in range(len(parts)) for n in range(1, 5))
    within = f"({TOTAL_FIELD})?({REDUCED})?({pattern})({TOTAL_FIELD}|{VERTICAL_GRADIENT})?"
    return any(re.fullmatch(within, run) for run in runs)


def is_depth(name: str) -> bool:
    """Tell whether a column's name says that it grows downward."""
    deep = any(word.startswith("depth") or word in ("down", "tvd") for word in words(name))
    return deep and not is_named(name, DOWNWARD)
