"""From saved runs to statistics, tables, figures and TensorBoard."""
