"""PID tuning: rules, margins, cascades and feedforward."""
