"""Many runs side by side: comparing algorithms, and reproducing the paper."""
