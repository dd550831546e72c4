"""The learned step x⁺ = G(x, inputs): its terms, its fit, and its backtests."""
