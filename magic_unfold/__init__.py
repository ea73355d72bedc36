from magic_unfold.response.observation import Observation
from magic_unfold.analysis.unfold import unfold
