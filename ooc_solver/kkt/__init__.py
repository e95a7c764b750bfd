"""The Newton system of the interior-point method: its regularisation, its backends and refinement."""
