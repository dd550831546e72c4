"""``koopower.plot``: the report's pictures of a model, as matplotlib figures."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy import ndarray

from koopower.checks import whole_number
from koopower.data.schema import Schema
from koopower.errors import InputError
from koopower.model.koopman import KoopmanModel, parts_of
from koopower.model.parts import ModelParts
from koopower.model.prediction import Prediction, history_rows
from koopower.phrases import listed, suggestion
from koopower.report import curves, fields, trajectories
from koopower.report.chart import MOST_PANELS, Chart
from koopower.report.drawing import drawn
from koopower.report.figures import makers_of_model

OVERVIEW = ("spatial_modes", "basins", "eigenfunctions")  # after the eigenvalues, while there is room
PAST_HORIZONS = 2  # the history that is shown, in lengths of the forecast


class Plot:
    """The type of ``koopower.plot``, which draws a model. Call it for an overview, or call one of its parts.

    Each returns a new matplotlib figure, which pyplot knows: ``plt.show()`` shows it, and ``savefig`` stores it.
    Functions of the state are drawn over the stand-ins that the model keeps for its training states.

    Examples
    --------
    >>> figure = koopower.plot(oscillator)
    >>> figure.savefig("oscillator.png")
    >>> type(figure).__name__
    'Figure'
    """

    def __call__(self, model: KoopmanModel) -> Figure:
        """Draw the eigenvalues beside what the model found: spatial modes, basins or sets, and eigenfunctions.

        Parameters
        ----------
        model : KoopmanModel
            From ``koopower.load``, or an estimator's ``model_``.

        Returns
        -------
        matplotlib.figure.Figure
            Up to four panels.

        Examples
        --------
        >>> [axes.get_title(loc="left") for axes in koopower.plot(wells).axes[:2]]
        ['Eigenvalues and the unit circle', 'Metastable sets']
        """
        parts = _parts(model)
        makers, panels = makers_of_model(parts), curves.eigenvalues(parts.eigenvalues, parts.modes).panels
        for name in OVERVIEW:
            chart = makers[name]() if name in makers and len(panels) < MOST_PANELS else None
            panels += chart.panels if chart else []
        return _figure(Chart(panels[:MOST_PANELS]))

    def eigenvalues(self, model: KoopmanModel) -> Figure:
        """Draw the eigenvalues in the complex plane, marked by verdict, with the unit circle.

        Parameters
        ----------
        model : KoopmanModel
            Any model.

        Returns
        -------
        matplotlib.figure.Figure
            One panel.

        Examples
        --------
        >>> koopower.plot.eigenvalues(oscillator).axes[0].get_xlabel()
        'Re λ'
        """
        parts = _parts(model)
        return _figure(curves.eigenvalues(parts.eigenvalues, parts.modes))

    def eigenfunctions(self, model: KoopmanModel) -> Figure:
        """Draw the real parts of up to four leading eigenfunctions, without the constant and the conjugates.

        A state of one variable gives curves, and one of two gives maps. Larger states are shown by their first two
        principal components.

        Parameters
        ----------
        model : KoopmanModel
            A model with a mode beyond the constant.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each eigenfunction.

        Raises
        ------
        InputError
            If the model has only the constant.

        Examples
        --------
        >>> koopower.plot.eigenfunctions(wells).axes[0].get_xlabel()
        'x0'
        """
        return _named(model, "eigenfunctions", "The model has no mode beyond the constant. Train with a larger m.")

    def basins(self, model: KoopmanModel) -> Figure:
        """Draw the basins or metastable sets, and the uncertain band between them.

        Parameters
        ----------
        model : KoopmanModel
            A model whose ``n_basins`` is 2 or more.

        Returns
        -------
        matplotlib.figure.Figure
            One panel.

        Raises
        ------
        InputError
            If the model found no basins or sets.

        Examples
        --------
        >>> koopower.plot.basins(wells).axes[0].get_title(loc="left")
        'Metastable sets'
        """
        return _named(model, "basins", "The model found no basins or metastable sets. Try a larger m or a longer lag.")

    def spatial_modes(self, model: KoopmanModel) -> Figure:
        """Draw the real parts of the Koopman modes of a field, those with the largest share first.

        Parameters
        ----------
        model : KoopmanModel
            A model of a field, or of any state of several columns, which are then taken for points on a line.

        Returns
        -------
        matplotlib.figure.Figure
            Up to six panels, one for each mode and channel.

        Raises
        ------
        InputError
            If the model is not of a field.

        Examples
        --------
        >>> wave = np.sin(np.linspace(0, 6, 240).reshape(12, 20) - 0.3 * np.arange(200)[:, None, None])
        >>> model = koopower.NeuralPowerIteration(3, time_axis=0).fit(wave).model_
        >>> koopower.plot.spatial_modes(model).axes[0].get_title(loc="left")
        'Mode 1, period 20.94 steps'
        """
        chart = fields.spatial_modes(_parts(model))
        if chart is None:
            raise InputError(
                "Spatial modes need a state of several columns without angles, and a mode with a share of its "
                "variance. Draw plot.eigenfunctions instead."
            )
        return _figure(chart)

    def forecast(
        self, model: KoopmanModel, history: Any, n_steps: int, inputs: Any = None, columns: Any = None
    ) -> Figure:
        """Draw the end of a history and its forecast, with the 90% band if the model has one.

        Parameters
        ----------
        model : KoopmanModel
            Any model.
        history : array_like or DataFrame of shape (T, d)
            The rows so far, as for ``KoopmanModel.predict``.
        n_steps : int
            How many steps to forecast.
        inputs : array_like of shape (T − 1 + n_steps × lag × stride, p), optional
            The inputs, for a model that has any.
        columns : list of str, optional
            Up to three of ``model.columns``. By default they are the first three that are neither constant nor copies,
            or the three points of a field that the forecast moves most.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each column. Time 0 is the history's last row.

        Examples
        --------
        >>> figure = koopower.plot.forecast(oscillator, ringing[:200], n_steps=50)
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['x0', 'x1']
        """
        parts = _parts(model)
        schema, chosen = parts.schema, None if columns is None else _numbers_of(columns, parts.schema)
        prediction = Prediction.of(parts, [history], whole_number("n_steps", n_steps), [inputs])
        widths = None if parts.forecaster.widths is None else prediction.half_widths(trajectories.LEVEL)
        rows, _ = history_rows(history, schema.given)
        past = rows[-1] if rows.ndim == 3 else rows[-PAST_HORIZONS * n_steps * schema.rows_per_step :]
        outlook = trajectories.Outlook(past, schema.dt, prediction.rows()[0], widths)
        return _figure(trajectories.forecast(outlook, schema.given, chosen or _most_telling(outlook.forecast, schema)))


plot = Plot()


def _parts(model: object) -> ModelParts:
    if not isinstance(model, KoopmanModel):
        raise InputError(
            f"A {type(model).__name__} cannot be drawn. Give a fitted estimator's model_, or koopower.load(path)."
        )
    return parts_of(model)


def _named(model: KoopmanModel, name: str, why_not: str) -> Figure:
    chart = makers_of_model(_parts(model))[name]()
    if chart is None:
        raise InputError(why_not)
    return _figure(chart)


def _figure(chart: Chart) -> Figure:
    return drawn(chart, pyplot.figure)


def _most_telling(forecast: ndarray, schema: Schema) -> list[int]:
    """Return the columns in the order in which to show them. A field's first points lie in a corner."""
    columns = schema.given.kept or list(range(len(schema.given.columns)))
    if not fields.is_field(schema):
        return columns
    spreads = np.nan_to_num(forecast.std(axis=0))
    return sorted(columns, key=lambda j: -spreads[j])


def _numbers_of(columns: Any, schema: Schema) -> list[int]:
    names = schema.given.columns
    wanted = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not 1 <= len(wanted) <= trajectories.MOST_COLUMNS:
        raise InputError(f"columns has {len(wanted)} names. Give from 1 to {trajectories.MOST_COLUMNS}.")
    for name in wanted:
        if name not in names:
            raise InputError(f"The model has no column {name!r}.{suggestion(name, names)} Choose from {listed(names)}.")
    return [names.index(name) for name in wanted]
