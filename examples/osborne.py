"""The Osborne mine, Queensland, from an airborne total-field survey.

Data: Geophysical Acquisition & Processing Section 2019, MIM Data from Mt Isa Inlier, QLD (P1029),
Geoscience Australia; prepared by Fatiando a Terra, doi:10.5281/zenodo.5882209. CC-BY 4.0.
"""

import argparse

import simpeg_magmodulus as mm

parser = argparse.ArgumentParser(description="Invert the Osborne mine window.")
parser.add_argument(
    "path", nargs="?", help="osborne-magnetic.csv.xz (default: fetch it with ensaio)"
)
path = parser.parse_args().path
if path is None:
    try:
        import ensaio
    except ImportError:
        parser.error("give the file's path, or install ensaio (the 'examples' extra) to fetch it")
    path = ensaio.fetch_osborne_magnetic(version=1)

data = mm.read_survey(
    path, field=(52_080, -53.35, 6.66), window=(453_000, 459_000, 7_553_500, 7_559_500)
)
result = mm.invert(data, susceptibility=0.5)
print(f"R2 {result.r_squared:.4f} on {data.nD:,} stations")
print(f"The bodies alone explain {result.explained:.0%} of the variance")
print(result.bodies.head().round().to_string(index=False))
mm.plot_summary(result).savefig("osborne.png", dpi=90)
