"""The paper's model: one marker, with a linear effect on a number or a yes/no response."""
