"""What the fake AEDT has solved: a real export, or a small array with design variables.

Neither uses halo's readers or its array model.
"""

import re
import shutil
from functools import cache

import numpy as np
from scipy.interpolate import RectBivariateSpline

ETA, C = 376.730313668, 299_792_458.0


def unit_vectors(theta_deg, phi_deg):
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


class Design:
    """`element` gives (N, D, 2) volts for 1 W (Modal) or 1 V (Terminal), about each element."""

    def far_field(self, variables, hz, waves, theta_deg, phi_deg):
        phase = np.exp(
            2j * np.pi * hz / C * self.positions(variables) @ unit_vectors(theta_deg, phi_deg).T
        )
        patterns = self.element(variables, hz, theta_deg, phi_deg)
        return np.einsum("n,nd,ndp->dp", waves, phase, patterns)

    def solves(self, variables):
        return True


class Line(Design):
    """Coupled elements along x. `pitch` spaces them and `length` narrows their pattern."""

    frequencies_hz = (10e9, 10.5e9)

    def __init__(self, kind="Modal", count=6, first=8):
        self.kind = kind
        self.variables = {"pitch": "15mm", "length": "20mm", "offset": "0mm"}
        suffix = ":1" if kind == "Modal" else "_T1"
        self.names = [f"P{n + first}{suffix}" for n in range(count)]
        self.unit_w = 1.0 if kind == "Modal" else 0.01

    def solves(self, variables):
        return float(variables["pitch"].removesuffix("mm")) >= 9

    def positions(self, variables):
        pitch_m = float(variables["pitch"].removesuffix("mm")) / 1e3
        return np.outer(np.arange(len(self.names)) * pitch_m, [1, 0, 0])

    def s_matrix(self, variables, hz):
        x = self.positions(variables)[:, 0]
        kd = 2 * np.pi * hz / C * np.abs(x[:, None] - x)
        return 0.3 * np.exp(-1j * kd) / (1 + kd) ** 1.5 * np.exp(0.2j * np.add.outer(x, x) / 0.015)

    def element(self, variables, hz, theta_deg, phi_deg):
        q = round(float(variables["length"].removesuffix("mm")) / 10)
        theta, phi = np.radians(theta_deg), np.radians(phi_deg)
        shape = np.sqrt(2 * q + 1) * ((1 + np.cos(theta)) / 2) ** q
        lone = shape[:, None] * np.stack([np.sin(phi), np.cos(phi)], -1)
        phase = np.exp(
            2j * np.pi * hz / C * self.positions(variables) @ unit_vectors(theta_deg, phi_deg).T
        )
        scattered = (np.eye(len(phase)) - self.s_matrix(variables, hz)) @ phase / phase
        return scattered[:, :, None] * lone * np.sqrt(ETA * self.unit_w / (2 * np.pi))

    def export(self, folder, metadata, variables, frequencies_hz, theta_deg, phi_deg):
        theta, phi = (a.ravel() for a in np.meshgrid(theta_deg, phi_deg, indexing="ij"))
        blocks = [self.element(variables, hz, theta, phi) for hz in frequencies_hz]
        home = folder / "ElementPatterns" if metadata.suffix == ".xml" else folder
        home.mkdir(exist_ok=True)
        xml, rows = "", "Source Name File Name X Y Z\n"
        for n, (name, at) in enumerate(zip(self.names, self.positions(variables), strict=True)):
            with (home / f"field_{n}.ffd").open("w") as file:
                for angles in (theta_deg, phi_deg):
                    file.write(f"{angles[0]:g} {angles[-1]:g} {len(angles)}\n")
                file.write(f"Frequencies {len(blocks)}\n")
                for hz, block in zip(frequencies_hz, blocks, strict=True):
                    file.write(f"Frequency {hz:e}\n")
                    np.savetxt(file, np.ascontiguousarray(block[n]).view(float), "%.9e")
            powers = "".join(
                f"<Power Freq='{hz / 1e9:g}GHz'>"
                f"<IncidentPower>{self.unit_w}</IncidentPower></Power>"
                for hz in frequencies_hz
            )
            xml += (
                f"<Source name='{name}'><Filename>field_{n}.ffd</Filename><ReferenceLocation>"
                f"{at[0]},{at[1]},{at[2]}</ReferenceLocation><PowerInfo>{powers}</PowerInfo></Source>"
            )
            rows += f"{name} field_{n} {at[0]} {at[1]} {at[2]}\n"
        wrapped = f"<Metadata><ElementPatterns>{xml}</ElementPatterns></Metadata>"
        metadata.write_text(wrapped if metadata.suffix == ".xml" else rows)

    def touchstone(self, path, variables):
        # In another order than the patterns, which only the port names reveal.
        lines = ["# GHz S RI R 50"]
        lines += [f"! Port[{n + 1}] = {name}" for n, name in enumerate(self.names[::-1])]
        for hz in self.frequencies_hz:
            matrix = self.s_matrix(variables, hz)[::-1, ::-1]
            rows = [" ".join(f"{s.real:.12g} {s.imag:.12g}" for s in row) for row in matrix]
            lines.append(f"{hz / 1e9} " + "\n".join(rows))
        path.write_text("\n".join(lines) + "\n")


@cache
def read_ffd(path):
    """Axes, and {Hz: (theta, phi, 4)}."""
    head, *blocks = re.split(r"Frequency\s+", path.read_text())
    theta, phi = (np.array(line.split(), float) for line in head.splitlines()[:2])
    axes = [np.linspace(start, stop, int(count)) for start, stop, count in (theta, phi)]
    numbers = [np.array(block.split(), float) for block in blocks]
    return axes, {v[0]: v[1:].reshape(len(axes[0]), len(axes[1]), 4) for v in numbers}


class Exported(Design):
    """Answers from the files of a real export, and exports them again as they are."""

    def __init__(self, metadata, kind):
        self.metadata, self.kind, self.variables = metadata, kind, {}
        text = metadata.read_text()
        if metadata.suffix == ".xml":
            found = re.findall(r"name='(.*?)'.*?<Filename>(\S+).*?Location>(\S+)", text, re.S)
            rows = [(name, file, *at.split(",")) for name, file, at in found]
        else:
            rows = [line.split() for line in text.splitlines()[1:] if line.strip()]
        self.names = [row[0] for row in rows]
        self.files = [(metadata.parent / row[1]).with_suffix(".ffd") for row in rows]
        self._positions = np.array([row[2:] for row in rows], float)
        self.frequencies_hz = tuple(read_ffd(self.files[0])[1])

    def positions(self, variables):
        return self._positions

    def element(self, variables, hz, theta_deg, phi_deg):
        patterns = []
        for file in self.files:
            (theta, phi), blocks = read_ffd(file)
            beyond = (phi_deg - phi[0]) % 360 > phi[-1] - phi[0] + 1e-9
            at = np.where(beyond, -theta_deg, theta_deg), (phi_deg + 180 * beyond - phi[0]) % 360
            parts = [
                RectBivariateSpline(theta, phi - phi[0], blocks[hz][..., k]).ev(*at)
                for k in range(4)
            ]
            patterns.append(np.stack(parts, -1).view(complex) * np.where(beyond, -1, 1)[:, None])
        return np.array(patterns)

    def export(self, folder, metadata, *_):
        assert metadata.suffix == self.metadata.suffix, "choose the AEDT version of this export"
        shutil.copyfile(self.metadata, metadata)
        for file in self.files:
            shutil.copyfile(file, folder / file.name)

    def touchstone(self, path, variables):
        if found := list(self.metadata.parent.glob("*.s*p")):
            shutil.copyfile(found[0], path)
