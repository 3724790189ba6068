"""The first step of a conversion: the network is probed, its images are read, and both can then be measured."""
