"""Take a column's label apart, into a name and a unit."""

import re
import unicodedata
from typing import TypeVar

from casmhe.errors import InputError
from casmhe.graph.expressions import Array

Numbers = TypeVar("Numbers", float, Array)


def _spellings(*groups: tuple[float, str]) -> dict[str, float]:
    return {word: factor for factor, words in groups for word in words.split()}


_CHARGE = _spellings((1, "ah amperehour ahr amphr amphour amphours"), (1e-3, "mah mamphr"))
_DEGREES = _spellings((0, "c degc celsius degreec degreesc oc"), (32, "f degf fahrenheit"), (273.15, "k kelvin"))
# The factor to our unit. For temperature, it is what the unit reads at 0 C.
UNITS = {
    "time": _spellings(
        (1, "s sec secs second seconds"),
        (1e-3, "ms msec millis millisecond milliseconds"),
        (1e-6, "us usec micros microsecond microseconds"),
        (1e-9, "ns nsec nanos nanosecond nanoseconds"),
        (60, "min mins minute minutes mmss mmss0"),
        (3600, "h hr hrs hour hours decimalhours hms hhmm hmm hmmss hhmmss hmins hminsms hhmmssms hhmmssfff"),
        (3600, "hhmmssxxx hoursinhhmmssxxx"),
        (86400, "d day days"),
    ),
    "current": _spellings(
        (1, "a amp amps ampere amperes"),
        (1e-3, "ma mamp mamps milliamp milliamps milliampere"),
        (1e-2, "ca 001a 10ma"),
        (1e-1, "da 01a 100ma"),
        (1e-6, "ua"),
        (1e3, "ka"),
    ),
    "voltage": _spellings(
        (1, "v volt volts"),
        (1e-3, "mv mvolts millivolt millivolts"),
        (1e-2, "cv 001v 10mv"),
        (1e-1, "dv 01v 100mv"),
        (1e-6, "uv"),
    ),
    "temperature": _DEGREES,
    "ambient": _DEGREES,
    "ah": _CHARGE,
    "counter": _CHARGE,
    "energy": _spellings((1, "wh watthour watthours whr watthr"), (1e-3, "mwh"), (1e3, "kwh")),
    "power": _spellings((1, "w watt watts"), (1e-3, "mw"), (1e3, "kw")),
    "state": {},
}
_NOT_IN_LABELS = {"ca", "cv", "da", "dv"}  # there, CV is constant voltage and dV a difference

# Simplified and traditional. With these replaced, a Chinese label is read as an English one.
_CHINESE = {
    "time": "时间 時間 时长 时刻",
    "current": "电流 電流",
    "voltage": "电压 電壓 電圧",
    "temperature": "温度 溫度",
    "capacity": "容量",
    "date": "日期",
    "timestamp": "时间戳 采集时间 记录时间 数据时间",
    "total": "总 總 累计 累計",
    "test": "测试 測試",
    "run": "运行 運行",
    "absolute": "绝对 絕對",
    "relative": "相对 相對",
    "system": "系统 系統",
    "step": "工步 步骤 步驟 步次",
    "cycle": "循环 循環",
    "type": "类型 類型",
    "name": "名称 名稱",
    "mode": "模式 工作模式",
    "state": "状态 狀態 工步状态",
    "battery": "电池 電池",
    "cell": "电芯 電芯 单体 單體",
    "surface": "表面",
    "ambient": "环境 環境",
    "aux": "辅助 輔助",
    "measured": "实际 實際 实时 采样",
    "charge": "充电 充電",
    "discharge": "放电 放電",
    "set": "设定 設定 设置",
    "limit": "上限 下限 截止 保护",
    "max": "最大 最高",
    "min": "最小 最低 分钟",
    "start": "起始 开始",
    "end": "终止 结束",
    "s": "秒",
    "ms": "毫秒",
    "h": "小时 小時",
    "A": "安培",
    "mA": "毫安",
    "mAh": "毫安时",
    "Ah": "安时",
    "V": "伏 伏特",
    "mV": "毫伏",
}
_ENGLISH = {word: english for english, words in _CHINESE.items() for word in words.split()}
_CHINESE_WORD = re.compile("|".join(sorted(_ENGLISH, key=len, reverse=True)))
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")


def in_english(text: object) -> str:
    plain = unicodedata.normalize("NFKD", re.sub("[ÂÃ]?[µμ]", "u", str(text)).replace("Â", ""))
    return _CHINESE_WORD.sub(lambda match: f" {_ENGLISH[match[0]]} ", plain).strip()


def squeeze(text: object) -> str:
    """Keep only letters in lower case, digits and Chinese characters."""
    return re.sub(r"[^a-z0-9\u4e00-\u9fff]", "", in_english(text).lower())


def words(label: str) -> str:
    """Spell a label in lower case, with single spaces: `BattTemp_1` gives `batt temp 1`."""
    return " ".join(re.findall(r"[a-z]+|\d+", _CAMEL_HUMP.sub(" ", in_english(label)).lower()))


def unit_among_words(label: str, quantity: str) -> str | None:
    """Find a unit inside a label, as in `current_mA_avg`. A lone K is a thermocouple's kind, and UV undervoltage."""
    tokens = re.findall(r"[a-z]+", in_english(label).lower())
    units = [token for token in tokens if token in UNITS[quantity] and token not in ("k", "uv", *_NOT_IN_LABELS)]
    return units[-1] if units else None


def bracketed(label: str) -> list[str]:
    """List the texts in brackets, which may be a unit. Brackets at the start hold a device's name."""
    return [squeeze(match[1]) for match in _BRACKETS.finditer(in_english(label)) if match.start()]


def readings(label: str, quantity: str) -> list[tuple[str, str | None]]:
    """List the ways to split a label into a name and a unit. The last is the whole label."""
    label = in_english(label)
    splits = [(label[: m.start()] + label[m.end() :], m[1]) for m in _BRACKETS.finditer(label)]
    for m in re.finditer(r"[/_,.#\s-]+", label):
        if not label[m.end() :][:1].isdigit():  # (0.1 V) is a unit, but not the end of U_01_V
            splits.append((re.sub(r"(?i)\bin$", "", label[: m.start()]), label[m.end() :]))
    splits += [(label[: m.start()], label[m.end() :]) for m in _CAMEL_HUMP.finditer(label)]
    units = UNITS[quantity].keys() - _NOT_IN_LABELS
    with_unit = [(squeeze(name), squeeze(unit)) for name, unit in splits if squeeze(unit) in units]
    name = squeeze(label)
    return [*with_unit, (name, name if name in UNITS[quantity] and len(name) > 1 else None)]


def is_only_a_name(label: str) -> bool:
    """Tell whether a label such as `Volt` may name the quantity, and not its unit."""
    return bool(re.fullmatch("volts?|amp(ere)?s?", squeeze(label)))


def check_unit(quantity: str, unit: str) -> str:
    if squeeze(unit) not in UNITS[quantity]:
        known = ", ".join(reversed({size: word for word, size in reversed(UNITS[quantity].items())}.values()))
        raise InputError(f"the {quantity} unit {unit!r:.30} is unknown; give --{quantity}-unit as one of {known}")
    return squeeze(unit)


def converted(value: Numbers, quantity: str, unit: str | None) -> Numbers:
    """Convert to our unit. Raise ValueError if `unit` is not one of this quantity."""
    if not unit:
        return value
    if (size := UNITS.get(quantity, {}).get(unit)) is None:
        raise ValueError(unit)
    return (value - size) / (1.8 if size == 32 else 1) if quantity in ("temperature", "ambient") else value * size


def symbol(quantity: str, unit: str | None) -> str:
    """Name a unit by the shortest of its spellings. With no unit, ours holds."""
    spellings = ("A", "mA", "uA", "cA", "dA", "kA", "V", "mV", "uV", "cV", "dV", "C", "F", "K", "Ah", "mAh")
    capitals = {name.lower(): name for name in spellings}
    sizes = UNITS[quantity]
    short = next(word for word, size in sizes.items() if not unit or size == sizes[unit])
    return capitals.get(short, short)


def describe_unit(quantity: str, unit: str | None) -> str:
    return f"{'in' if unit else 'with no unit, taken as'} {symbol(quantity, unit)}"
