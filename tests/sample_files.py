"""Workbooks, meter feeds and footprints, laid out as their makers write them."""

import io
import json
import zipfile
from datetime import datetime, time
from xml.sax.saxutils import escape

import openpyxl
import shapely
import xlwt

# ESPI's rules for the second Sunday of March and the first of November, at 02:00.
NEW_YORK = {"dstEndRule": "B40E2000", "dstOffset": 3600, "dstStartRule": "360E2000", "tzOffset": -18000}


def zipped(members):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return saved.getvalue()


def unzipped(raw):
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def xlsx(hidden=(), **sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def xls(hidden=(), **sheets):
    book, saved = xlwt.Workbook(), io.BytesIO()
    styles = {datetime: xlwt.easyxf(num_format_str="dd.mm.yy hh:mm"), time: xlwt.easyxf(num_format_str="hh:mm")}
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        sheet.visibility = int(name in hidden)
        for line, row in enumerate(rows):
            for column, value in enumerate(row):
                sheet.write(line, column, value, styles.get(type(value), xlwt.Style.default_style))
    book.save(saved)
    return saved.getvalue()


def ods(hidden=(), **sheets):
    """A sheet is a list of rows, or their XML."""
    tables = "".join(
        f'<table:table table:name="{name}" table:style-name="{"ta2" if name in hidden else "ta1"}">'
        f"{rows if isinstance(rows, str) else ''.join(map(_ods_row, rows))}</table:table>"
        for name, rows in sheets.items()
    )
    spaces = " ".join(
        f'xmlns:{prefix}="urn:oasis:names:tc:opendocument:xmlns:{prefix}:1.0"'
        for prefix in ("office", "table", "text", "style")
    )
    content = (
        f'<?xml version="1.0" encoding="UTF-8"?><office:document-content {spaces}><office:automatic-styles>'
        '<style:style style:name="ta2" style:family="table"><style:table-properties table:display="false"/>'
        f"</style:style></office:automatic-styles><office:body><office:spreadsheet>{tables}</office:spreadsheet>"
        "</office:body></office:document-content>"
    )
    return zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content})


def _ods_row(row):
    padding = '<table:table-cell table:number-columns-repeated="16000"/>'
    return f"<table:table-row>{''.join(map(ods_cell, row))}{padding}</table:table-row>"


def ods_cell(value, repeated=1):
    match value:
        case None:
            return f'<table:table-cell table:number-columns-repeated="{repeated}"/>'
        case datetime():
            stored = f'"date" office:date-value="{value.isoformat()}"'
        case time():
            stored = f'"time" office:time-value="{value:PT%HH%MM%SS}"'
        case int() | float():
            stored = f'"float" office:value="{value}"'
        case _:
            stored = '"string"'
    shown = escape(value) if isinstance(value, str) else "###"
    return (
        f'<table:table-cell table:number-columns-repeated="{repeated}" office:value-type={stored}>'
        f"<text:p>{shown}</text:p></table:table-cell>"
    )


def _fields(fields):
    return "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())


def _entry(kind, content, address, *related):
    links = "".join(f'<link rel="related" href="{link}"/>' for link in related)
    return (
        f'<entry><link rel="self" href="{address}"/>{links}<title>Küche</title>\n'
        f'<content><{kind} xmlns="http://naesb.org/espi">{content}</{kind}></content></entry>\n'
    )


def channel(values, start=1_704_085_200, seconds=3600, meter=1, **reading_type):
    """Readings in Wh, by default from midnight of New Year 2024 in New York."""
    return meter, {"commodity": 1, "flowDirection": 1, "uom": 72} | reading_type, values, start, seconds


def green_button(*channels, local_time=NEW_YORK):
    """The types come last and in reverse, so that only the links tell whose they are."""
    entries = [_entry("LocalTimeParameters", _fields(local_time), "LocalTimeParameters/1")] if local_time else []
    types = []
    for number, (meter, reading_type, values, start, seconds) in enumerate(channels):
        address = f"RetailCustomer/9/UsagePoint/{meter}/MeterReading/{number}"
        readings = "".join(
            f"<IntervalReading><cost>7</cost><timePeriod><duration>{seconds}</duration>"
            f"<start>{start + row * seconds}</start></timePeriod><value>{value}</value></IntervalReading>\n"
            for row, value in enumerate(values)
        )
        interval = f"<interval>{_fields({'duration': seconds * len(values), 'start': start})}</interval>"
        entries.append(_entry("MeterReading", "", address, f"{address}/IntervalBlock", f"ReadingType/{number}"))
        entries.append(_entry("IntervalBlock", interval + readings, f"{address}/IntervalBlock/1"))
        types.insert(0, _entry("ReadingType", _fields(reading_type), f"ReadingType/{number}"))
    declaration = '<?xml version="1.0" encoding="UTF-8"?>\n<?xml-stylesheet type="text/xsl" href="a.xslt"?>\n'
    return f'{declaration}<feed xmlns="http://www.w3.org/2005/Atom">\n{"".join(entries + types)}</feed>\n'


# Four squares on the equator, where a degree is 111,319.5 m to the east and 110,574.3 m to the north.
SQUARES = [shapely.box(30 + i / 2000, 0, 30.0001 + i / 2000, 0.0001) for i in range(4)]
SQUARE_M2 = 11.13195 * 11.05743


def footprints(**properties):
    return [{"type": "Feature", "properties": properties, "geometry": square.__geo_interface__} for square in SQUARES]


def json_lines(features, before=""):
    return "".join(f"{before}{json.dumps(feature)}\n" for feature in features)


def open_buildings(header=True, polygons=True):
    """Google's table."""
    rows = [["latitude", "longitude", "area_in_meters", "confidence", "geometry", "full_plus_code"]] * header + [
        [f"{s.centroid.y:.8f}", f"{s.centroid.x:.8f}", f"{SQUARE_M2:.4f}", "0.8123", f'"{s.wkt}"', f"6GGG222{i}+22XW"]
        for i, s in enumerate(SQUARES, 2)
    ]
    return "".join(",".join(row if polygons else row[:4] + row[5:]) + "\n" for row in rows)
