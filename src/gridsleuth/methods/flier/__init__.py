"""FLiER (Ponce and Bindel), and the DC baseline that it is compared with."""
