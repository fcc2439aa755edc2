"""Speed and accuracy beside the peers. Without this file, an installed package of the same name would come first."""
