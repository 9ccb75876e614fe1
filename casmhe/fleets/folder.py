"""The output folder: a result for each log, and a record of what it came from."""

import hashlib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from casmhe.errors import InputError
from casmhe.io.files import read_json, readable, replacing, write_json
from casmhe.io.tables import write_csv

RECORDS = ".records"
SUMMARY, INDEX = "summary.csv", "index.html"
OUTDATED = ".outdated"
LONGEST_STEM = 150  # bytes


class Folder:
    """Each log has a result; and if the folder `has_reports`, a report of the same name. `others` are inputs too."""

    def __init__(self, out: Path, logs: list[Path], others: list[Path], *, has_reports: bool) -> None:
        self._out, self._inputs, self._has_reports = out, {path.resolve() for path in logs + others}, has_reports
        if (out / SUMMARY).resolve() in self._inputs:
            raise InputError(f"the log {out / SUMMARY} would be overwritten by the summary; choose another --out")
        stems = Counter(_stem(log).lower() for log in logs)
        self._names = {log: self._name(log, stems[_stem(log).lower()] == 1) for log in logs}

    def files_of(self, log: Path) -> list[str]:
        return [self._names[log], _report_of(self._names[log])][: 1 + self._has_reports]

    def finished(self, log: Path, fingerprint: str) -> dict[str, Any] | None:
        """Return the log's line of the summary, if its files are there and come from the same input and settings."""
        record, paths = self._record(self._names[log]), [self._out / name for name in self.files_of(log)]
        whole = all(map(Path.is_file, paths)) and sum(path.stat().st_size for path in paths) == record.get("bytes")
        return record.get("summary") if whole and record.get("fingerprint") == fingerprint else None

    def store(self, log: Path, fingerprint: str, files: list[bytes], summary: dict[str, Any]) -> None:
        self.mark_outdated(log)  # an earlier run's report may get no successor
        claim = {"kind": "record", "format_version": 1, "log": str(log), "has_report": self._has_reports}
        path = self._record_path(self._names[log])
        write_json(path, claim)  # first, so that a run cut short leaves no result under an outdated record
        for name, content in zip(self.files_of(log), files, strict=True):
            with replacing(self._out / name, binary=True) as file:
                file.write(content)
            self._outdated(name).unlink(missing_ok=True)
        known = {name: value for name, value in summary.items() if value == value}  # JSON has no NaN
        write_json(path, claim | {"fingerprint": fingerprint, "bytes": sum(map(len, files)), "summary": known})

    def store_summary(self, columns: dict[str, Any], index: str | None) -> None:
        write_csv(self._out / SUMMARY, columns)
        self._outdated(SUMMARY).unlink(missing_ok=True)
        if index:
            with replacing(self._out / INDEX) as file:
                file.write(index)
            self._outdated(INDEX).unlink(missing_ok=True)

    def mark_outdated(self, log: Path) -> None:
        """Rename the log's earlier files, which must not pass for this run's."""
        name = self._names[log]
        if (record := self._record(name)).get("log") == str(log):
            self._rename_as_outdated(name)
            if record.get("has_report"):
                self._rename_as_outdated(_report_of(name))

    def mark_summary_outdated(self) -> None:
        if self._has_reports or any(self._record(name).get("has_report") for name in self._names.values()):
            self._rename_as_outdated(INDEX)
        self._rename_as_outdated(SUMMARY)

    def _rename_as_outdated(self, name: str) -> None:
        if (path := self._out / name).is_file() and path.resolve() not in self._inputs:
            with suppress(OSError):  # the folder cannot be written, which the run reports anyway
                path.replace(self._outdated(name))

    def _outdated(self, name: str) -> Path:
        return self._out / (name + OUTDATED)

    def _name(self, log: Path, unique: bool) -> str:
        """Name a result after its log; with a hash of the log's path, if another log or file has that name."""
        plain, hashed = f"{_stem(log)}.csv", f"{_stem(log)}-{hashlib.sha256(bytes(log)).hexdigest()[:8]}.csv"
        record, report = self._record(plain), _report_of(plain)
        if self._has_reports and (
            report.lower() == INDEX or ((self._out / report).exists() and not record.get("has_report"))
        ):
            return hashed
        if record.get("log") == str(log):
            return plain
        taken = plain.lower() == SUMMARY or (self._out / plain).exists() or self._record(hashed)
        return plain if unique and not taken else hashed

    def _record_path(self, name: str) -> Path:
        return self._out / RECORDS / f"{name}.json"

    def _record(self, name: str) -> dict[str, Any]:
        try:
            return read_json(self._record_path(name), "record", 1)[0]
        except InputError:
            return {}


def _stem(log: Path) -> str:
    return Path(readable(log.name).removesuffix(".gz")).stem.encode()[:LONGEST_STEM].decode(errors="ignore")


def _report_of(result: str) -> str:
    return result.removesuffix(".csv") + ".html"
